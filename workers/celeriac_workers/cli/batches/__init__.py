"""Batches of jobs: reading them as JSON Lines or CSV, sending them, and printing their results."""
