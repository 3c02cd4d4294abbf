"""The Celery app: its tasks, its boot steps, its broker and the upkeep beside them."""
