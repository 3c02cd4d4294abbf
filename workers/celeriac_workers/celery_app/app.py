"""The Celery app and its four tasks."""

import os
from typing import TYPE_CHECKING

from celery import Celery

from celeriac.errors import ConfigError
from celeriac.settings import Settings
from celeriac_workers.celery_app.batching import EventBatches, MessageBatches
from celeriac_workers.celery_app.broker import broker_config

if TYPE_CHECKING:
    from celeriac.config.sources import Source
    from celeriac_tasks.runtime.services import Runtime


def create_app(settings: Settings) -> Celery:
    """An app for the deployment's broker, with no tasks yet. That is all that Flower needs."""
    config = broker_config(settings)
    # Celery lets these variables override any configuration, and they may be meant for another app.
    for name in ("BROKER_URL", "BROKER_READ_URL", "BROKER_WRITE_URL", "RESULT_BACKEND"):
        os.environ.pop(f"CELERY_{name}", None)
    app = Celery("celeriac", fixups=[], set_as_current=False)
    app.conf.update(
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        task_default_queue=settings.queue("turns"),
        # With late acknowledgement this means that a worker takes only what it can start at once.
        worker_prefetch_multiplier=1,
        worker_send_task_events=True,
        worker_disable_rate_limits=True,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        event_exchange=f"{settings.namespace}.events",
        event_queue_prefix=f"{settings.namespace}.events",
        control_exchange=settings.namespace,
        **config,
    )
    app.steps["consumer"].update((EventBatches, MessageBatches))
    return app


def register_tasks(
    app: Celery, agents: "Source | None" = None, *, agents_file: "Source | None" = None
) -> None:
    """Let the workers of an existing Celery app run agent jobs too.

    They consume Celeriac's queues beside their own, unless they are started with `-Q`. Only a worker
    loads the agents, as it starts.

    Args:
        app: The Celery app.
        agents: An `Agent`, a list of them, an agents file, or `module:attribute`.
        agents_file: Another name for `agents`.

    Raises:
        TypeError: Both names are given, or neither.
    """
    from celeriac_workers.celery_app.bootsteps import attach

    sources = [source for source in (agents, agents_file) if source is not None]
    if len(sources) != 1:
        raise TypeError("register_tasks() takes either agents or agents_file")
    attach(app, lambda: load_runtime(sources[0]))


def load_runtime(source: "Source") -> "Runtime":
    """All that a worker needs to run these agents."""
    from celeriac.config import activate
    from celeriac_tasks.runtime.services import Runtime

    agents = activate(source)  # First, since the .env beside the file may hold settings.
    return Runtime(Settings.from_env(), agents)


def app_from_env() -> Celery:
    """The app of `celery -A celeriac_workers`. Only a worker needs `CELERIAC_AGENTS`."""
    from celeriac_workers.celery_app.bootsteps import attach

    def load() -> "Runtime":
        if not (source := os.environ.get("CELERIAC_AGENTS")):
            raise ConfigError("Set CELERIAC_AGENTS to the path of the agents file, or to module:attribute")
        return load_runtime(source)

    app = create_app(Settings.from_env())
    attach(app, load)
    return app
