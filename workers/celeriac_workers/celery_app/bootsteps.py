"""Fits the steps, and the upkeep that they rely on, into a Celery worker."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

from celery import Celery, bootsteps, signals

from celeriac._support.redaction import redact
from celeriac.errors import CeleriacError
from celeriac.settings import ROLES
from celeriac_workers.celery_app import fitting, private, states
from celeriac_workers.celery_app.broker import hide_secrets_from_inspection
from celeriac_workers.celery_app.old_versions import Workarounds
from celeriac_workers.celery_app.pool import StepPool
from celeriac_workers.celery_app.silence import SilenceWatch
from celeriac_workers.celery_app.submit_task import add_submit_task
from celeriac_workers.celery_app.tasks import add_tasks

if TYPE_CHECKING:
    from celeriac_tasks.runtime.services import Runtime
    from celeriac_workers.celery_app.upkeep import Upkeep


def queues_for(runtime: "Runtime", role: str) -> list[str]:
    """The queues of a role. Those that tools name go with the role `tools`."""
    names = list(ROLES) if role == "all" else [role]
    if "tools" in names:
        names += sorted({t.queue for agent in runtime.agents.values() for t in agent.local_tools if t.queue})
    return [runtime.settings.queue(name) for name in dict.fromkeys(names)]


@contextmanager
def _exit_on_error() -> Iterator[None]:
    """A mistake in the configuration ends the worker with one line."""
    try:
        yield
    except CeleriacError as error:
        print(f"Error: {redact(str(error))}", file=sys.stderr)
        raise SystemExit(2) from None


def attach(app: Celery, load: Callable[[], "Runtime"]) -> None:
    """Add the tasks and boot steps. The agents file is loaded only when a worker starts."""
    runtime = cache(load)
    add_tasks(app, runtime)
    add_submit_task(app, runtime)

    def on_pool_process(**_: Any) -> None:
        runtime().replace_process = states.must_exit.set

    options: dict[str, Any] = {}

    def before_queues_are_chosen(instance: Any, **details: Any) -> None:
        if instance.app is not app:
            return
        options.update(details["options"])
        if options.get("queues") and not app.conf.task_create_missing_queues:
            with _exit_on_error():
                fitting.define_queues(app, queues_for(runtime(), "all"))

    signals.celeryd_init.connect(before_queues_are_chosen, weak=False)

    class Steps(bootsteps.StartStopStep):  # type: ignore[misc]
        """Lives as long as the worker, so that it sweeps even while the broker is away."""

        def __init__(self, worker: Any, **_: Any) -> None:
            import celeriac_tasks.steps.execute  # noqa: F401  (before a prefork pool forks)
            from celeriac_workers.celery_app.lost_processes import watch_pool
            from celeriac_workers.celery_app.revoking import watch_revocations
            from celeriac_workers.celery_app.upkeep import Upkeep

            with _exit_on_error():
                loaded = runtime()
                queues = queues_for(loaded, "all")
                fitting.select_queues(app, queues, options)
                takes_steps = fitting.check_queues(app, loaded.settings, queues)
                if takes_steps:
                    fitting.check_settings(app)
            fitting.exempt_steps(worker)
            hide_secrets_from_inspection()
            watch_revocations(app, loaded)
            if "prefork" in worker.pool_cls.__module__:
                signals.worker_process_init.connect(on_pool_process, weak=False)
                watch_pool(loaded)
            elif takes_steps:
                loaded.heartbeat.start()
            with _exit_on_error():
                worker.celeriac_upkeep = Upkeep(loaded, worker, takes_steps)
                worker.celeriac_upkeep.check_redis()

        def create(self, worker: Any) -> "Upkeep":
            upkeep: Upkeep = worker.celeriac_upkeep
            return upkeep

    # Celery orders boot steps by their needs, and starts the consumer, which never returns, last.
    Steps.requires = ("celery.worker.components:Pool",)
    app.steps["worker"].add(Steps)
    app.steps["consumer"].update((Pulse, SilenceWatch, Workarounds))


class Pulse(bootsteps.StartStopStep):  # type: ignore[misc]
    """Beats from the consumer's own event loop, and only while it is connected."""

    requires = ("celery.worker.consumer.tasks:Tasks",)
    _timer: Any = None

    def __init__(self, consumer: Any, **_: Any) -> None:
        def wait() -> None:
            with _exit_on_error():
                consumer.controller.celeriac_upkeep.wait_for_broker()

        private.before_connecting(consumer, wait)

    def start(self, consumer: Any) -> None:
        consumer.controller.celeriac_upkeep.on_connected()
        liveness = consumer.controller.celeriac_upkeep.liveness
        if isinstance(consumer.pool, StepPool):
            consumer.pool.deliver_through(consumer, liveness.prefix)
        if consumer.connection.transport_options.get("ack_emulation") is False:
            private.never_restore(consumer.task_consumer.channel)

        def beat() -> None:
            liveness.beat([queue.name for queue in consumer.task_consumer.queues])

        self._timer = consumer.timer.call_repeatedly(liveness.interval, beat)
        beat()

    def stop(self, consumer: Any) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if isinstance(consumer.pool, StepPool):
            consumer.pool.stop_bidding()
        consumer.controller.celeriac_upkeep.liveness.beat([])

    shutdown = stop
