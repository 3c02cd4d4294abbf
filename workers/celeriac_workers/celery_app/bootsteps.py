"""Fits the steps, and the upkeep that they rely on, into a Celery worker."""

import os
import sys
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

from celery import Celery, bootsteps, signals
from celery.utils.text import str_to_list

from celeriac._support.redaction import redact
from celeriac.errors import CeleriacError
from celeriac.settings import ROLES
from celeriac_workers.celery_app.broker import hide_secrets_from_inspection

if TYPE_CHECKING:
    from celeriac_tasks.runtime.services import Runtime
    from celeriac_workers.celery_app.upkeep import Upkeep

TASK_KINDS = ("turn", "tool", "summarize", "merge")


def queues_for(runtime: "Runtime", role: str) -> list[str]:
    """The queues of a role. Those that tools name go with the role `tools`."""
    names = list(ROLES) if role == "all" else [role]
    if "tools" in names:
        names += sorted({t.queue for agent in runtime.agents.values() for t in agent.local_tools if t.queue})
    return [runtime.settings.queue(name) for name in dict.fromkeys(names)]


def attach(app: Celery, load: Callable[[], "Runtime"]) -> None:
    """Add the tasks and boot steps. The agents file is loaded only when a worker starts."""
    runtime = cache(load)

    def run_step(step_id: str, published: int) -> str:
        from celeriac_tasks.steps.execute import execute

        return execute(runtime(), step_id, published)

    for kind in TASK_KINDS:
        app.task(name=f"celeriac.{kind}", ignore_result=True, acks_late=True, shared=False, typing=False)(
            run_step
        )

    def on_pool_process(**_: Any) -> None:
        runtime().replace_process = lambda: os._exit(1)

    options: dict[str, Any] = {}
    signals.celeryd_init.connect(lambda **details: options.update(details["options"]), weak=False)

    class Steps(bootsteps.StartStopStep):  # type: ignore[misc]
        """Lives as long as the worker, so that it sweeps even while the broker is away."""

        def __init__(self, worker: Any, **_: Any) -> None:
            import celeriac_tasks.steps.execute  # noqa: F401  (before a prefork pool forks)
            from celeriac_workers.celery_app.upkeep import Upkeep

            try:
                loaded = runtime()
            except CeleriacError as error:
                print(f"Error: {redact(str(error))}", file=sys.stderr)
                raise SystemExit(2) from None
            for name in () if options.get("queues") else queues_for(loaded, "all"):
                if name not in (str_to_list(options.get("exclude_queues")) or ()):
                    app.amqp.queues.select_add(app.amqp.queues[name])
            hide_secrets_from_inspection()
            if "prefork" in worker.pool_cls.__module__:
                signals.worker_process_init.connect(on_pool_process, weak=False)
            worker.celeriac_upkeep = Upkeep(loaded, worker)

        def create(self, worker: Any) -> "Upkeep":
            upkeep: Upkeep = worker.celeriac_upkeep
            return upkeep

    # Celery orders boot steps by their needs, and starts the consumer, which never returns, last.
    Steps.requires = ("celery.worker.components:Pool",)
    app.steps["worker"].add(Steps)
    app.steps["consumer"].add(Pulse)


class Pulse(bootsteps.StartStopStep):  # type: ignore[misc]
    """Beats from the consumer's own event loop, and only while it is connected."""

    requires = ("celery.worker.consumer.tasks:Tasks",)
    _timer: Any = None

    def __init__(self, consumer: Any, **_: Any) -> None:
        ensure_connected = consumer.ensure_connected

        def connect(connection: Any) -> Any:
            consumer.controller.celeriac_upkeep.wait_for_broker()
            return ensure_connected(connection)

        consumer.ensure_connected = connect

    def start(self, consumer: Any) -> None:
        liveness = consumer.controller.celeriac_upkeep.liveness
        if consumer.connection.transport_options.get("ack_emulation") is False:
            # kombu would try to queue running steps again on a lost connection, and dump them to a file.
            consumer.task_consumer.channel.do_restore = False

        def beat() -> None:
            liveness.beat([queue.name for queue in consumer.task_consumer.queues])

        self._timer = consumer.timer.call_repeatedly(liveness.interval, beat)
        beat()

    def stop(self, consumer: Any) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
        consumer.controller.celeriac_upkeep.liveness.beat([])

    shutdown = stop
