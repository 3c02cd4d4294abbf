"""Starts worker processes, and keeps them running."""
