"""Storing a run's plan and progress, so that the same call can resume it."""
