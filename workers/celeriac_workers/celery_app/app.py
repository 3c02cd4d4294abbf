"""The Celery app and its four tasks."""

import os
from typing import TYPE_CHECKING, Any

from celery import Celery, current_app, signals

from celeriac.errors import ConfigError
from celeriac.settings import Settings
from celeriac_workers.celery_app.batching import EventBatches, MessageBatches
from celeriac_workers.celery_app.broker import broker_config

if TYPE_CHECKING:
    from celeriac.config.sources import Source
    from celeriac_tasks.runtime.services import Runtime


class _App(Celery):  # type: ignore[misc]
    """Keeps to its own broker.

    Celery lets CELERY_BROKER_URL and its kin override any configuration. They are meant for the
    user's app, which tools may use in this same process.
    """

    def connection_for_read(self, url: str | None = None, **options: Any) -> Any:
        return super().connection_for_read(url or self.conf["broker_url"], **options)

    def connection_for_write(self, url: str | None = None, **options: Any) -> Any:
        return super().connection_for_write(url or self.conf["broker_url"], **options)

    def connection(self, hostname: str | None = None, *args: Any, **options: Any) -> Any:
        return super().connection(hostname or self.conf["broker_url"], *args, **options)

    broker_connection = connection


def keep_users_app_default() -> None:
    """If loading the agents made a Celery app, let tools and hooks send shared tasks through it.

    A worker makes its own app the default, so they would go to Celeriac's broker and queue.
    """
    if not current_app.set_as_current:  # Celeriac's, or the one that Celery falls back on.
        return
    set_default = current_app.set_default
    for signal in (signals.celeryd_after_setup, signals.worker_process_init):
        signal.connect(lambda **_: set_default(), weak=False)


def create_app(settings: Settings) -> Celery:
    """An app for the deployment's broker, with no tasks yet. That is all that Flower needs."""
    config = broker_config(settings)
    # Naming the backend here keeps CELERY_RESULT_BACKEND out.
    app = _App("celeriac", backend="disabled", fixups=[], set_as_current=False)
    app.conf.update(
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        task_default_queue=settings.queue("turns"),
        # With late acknowledgement this means that a worker takes only what it can start at once.
        worker_prefetch_multiplier=1,
        # Or each new thread would look for a backend of its own, in every installed package.
        result_backend_thread_safe=True,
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
        runtime = load_runtime(source)
        keep_users_app_default()
        return runtime

    app = create_app(Settings.from_env())
    attach(app, load)
    return app
