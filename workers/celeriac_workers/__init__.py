"""Processes: the Celery app, its upkeep, the embedded stack, Flower and the command line."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from celeriac_workers.celery_app.app import register_tasks

__all__ = ["register_tasks"]


def __getattr__(name: str) -> Any:
    """Built on first use, so that the command line starts without Celery."""
    if name == "register_tasks":
        from celeriac_workers.celery_app.app import register_tasks

        return register_tasks
    if name == "celery":  # What `celery -A celeriac_workers` looks for.
        from celeriac_workers.celery_app.app import app_from_env

        return globals().setdefault(name, app_from_env())
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
