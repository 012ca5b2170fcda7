"""The papers' case studies, with their data. Import the one you want."""
