"""Works around the faults of Celery and kombu before 5.7. On later versions it does nothing."""

from typing import Any

import redis
from celery import bootsteps

from celeriac_tasks.runtime.logs import logger
from celeriac_workers.celery_app import private

_FIRST_REDIS_PY_BEYOND_OLD_KOMBU = 7


class Workarounds(bootsteps.StartStopStep):  # type: ignore[misc]
    """Applies them to each connection of the consumer."""

    requires = ("celery.worker.consumer.tasks:Tasks",)
    _timer: Any = None

    def __init__(self, consumer: Any, **_: Any) -> None:
        self._alarm = private.wake_loop_for_callbacks(consumer.hub) if consumer.hub else None
        if not consumer.hub and private.is_before_5_7("celery"):
            logger.warning(
                "With this pool or broker, Celery before 5.7 can pause for two seconds between steps, "
                "and leaks memory after it reconnects. Upgrade Celery, or use the threads or prefork "
                "pool with Redis or RabbitMQ."
            )
        too_new = int(redis.__version__.partition(".")[0]) >= _FIRST_REDIS_PY_BEYOND_OLD_KOMBU
        if too_new and private.is_before_5_7("kombu"):
            logger.warning(
                "kombu before 5.7 does not support redis-py %s, and a failed connection to a Redis broker "
                "can crash it. Install celery[redis], which brings a redis-py that fits, or upgrade Celery.",
                redis.__version__,
            )

    def register_with_event_loop(self, consumer: Any, hub: Any) -> None:
        """Celery calls this once all steps have started, so the watch covers batched pops too."""
        if consumer.event_dispatcher:
            private.always_flush_safely(consumer.event_dispatcher)
        if self._alarm:
            # The loop forgets its sockets when the connection is lost.
            hub.add_reader(self._alarm, self._alarm.recv, 4096)
        if consumer.connection.transport.driver_type == "redis":
            check = private.watch_pops(consumer.task_consumer.channel)
            self._timer = check and consumer.timer.call_repeatedly(1, check)

    def stop(self, consumer: Any) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    shutdown = stop
