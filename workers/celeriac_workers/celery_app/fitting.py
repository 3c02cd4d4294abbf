"""Fits the steps to an app whose settings were chosen for other tasks, or says what to change."""

from collections.abc import Sequence
from typing import Any

from celery import Celery

from celeriac.errors import ConfigError
from celeriac.settings import Settings
from celeriac_tasks.runtime.logs import logger
from celeriac_workers.celery_app import private
from celeriac_workers.celery_app.broker import queue_named
from celeriac_workers.celery_app.tasks import TASK_NAMES, TASK_OPTIONS


def queue_option(value: str | Sequence[str] | None) -> list[str]:
    """The names given to `-Q` or `-X`, which come as a list or joined by commas."""
    return value.split(",") if isinstance(value, str) else list(value or ())


def define_queues(app: Celery, names: Sequence[str]) -> None:
    """Let `-Q` name these queues in an app that creates no missing ones."""
    for name in names:
        app.amqp.queues.add(queue_named(app, name))


def select_queues(app: Celery, ours: Sequence[str], options: dict[str, Any]) -> None:
    """Consume our queues beside the app's, unless the worker's `-Q` or `-X` says otherwise."""
    if options.get("queues"):
        return
    excluded = queue_option(options.get("exclude_queues"))
    for name in ours:
        if name not in excluded:
            app.amqp.queues.select_add(queue_named(app, name))


def check_queues(app: Celery, settings: Settings, ours: Sequence[str]) -> bool:
    """Warn of queues that the worker leaves out. Returns whether it takes any steps."""
    prefix = settings.queue("")
    consumed = app.amqp.queues.consume_from
    omitted = ",".join(name for name in ours if name not in consumed)
    if not any(name.startswith(prefix) for name in consumed):
        logger.warning(
            "This worker runs no agent steps, as it consumes none of Celeriac's queues. "
            "If it should, add %s to -Q, or leave out -Q and -X.",
            omitted,
        )
        return False
    # In Celeriac's own app, a worker for some of the queues is what was asked for.
    if omitted and not app.conf.task_default_queue.startswith(prefix):
        logger.warning(
            "This worker does not consume %s. Add them to -Q, unless another worker does.", omitted
        )
    return True


def check_settings(app: Celery) -> None:
    """Warn of settings that harm steps.

    Raises:
        ConfigError: With these settings no step could run.
    """
    accepted = app.conf.accept_content
    # Not overridden, as it may be what keeps unsigned messages out.
    if accepted is not None and not {"json", "application/json"} & set(accepted):
        raise ConfigError(
            "Celeriac's messages are JSON, which this Celery app refuses: add 'json' to accept_content"
        )
    if app.conf.worker_cancel_long_running_tasks_on_connection_loss:
        logger.warning(
            "Running agent steps may be killed whenever the broker's connection drops. "
            "Set worker_cancel_long_running_tasks_on_connection_loss to False."
        )


def exempt_steps(worker: Any) -> None:
    """Keep the app's time limits, rate limits and annotations off the steps, which have their own."""
    for name in TASK_NAMES:
        for option, value in TASK_OPTIONS.items():
            setattr(worker.app.tasks[name], option, value)
    private.lift_time_limits(worker, TASK_NAMES)
