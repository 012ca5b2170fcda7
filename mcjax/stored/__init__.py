"""What can be assumed about draws that were made elsewhere, and the checks on them."""
