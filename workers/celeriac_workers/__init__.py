"""Processes: the Celery app, its upkeep, the embedded stack, Flower and the command line."""
