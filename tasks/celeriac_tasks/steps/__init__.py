"""The work of each Celery task. Start with `execute`, then `turn`."""
