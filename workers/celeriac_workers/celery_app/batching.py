"""Takes round trips off the consumer's one thread, where each waits for Redis to sync its log."""

from typing import Any

from celery import bootsteps

from celeriac_workers.celery_app import private

_EVENT_SECONDS = 0.2
_MOST_EVENTS = 1000
MOST_MESSAGES = 32
_FIRST_WITH_BLMPOP = 7


class EventBatches(bootsteps.StartStopStep):  # type: ignore[misc]
    """Celery publishes Flower's task events twice a task. This sends them a few times a second."""

    requires = ("celery.worker.consumer.events:Events",)
    _timer: Any = None

    def start(self, consumer: Any) -> None:
        dispatcher = consumer.event_dispatcher
        if dispatcher and private.hold_events(dispatcher, _MOST_EVENTS):
            self._timer = consumer.timer.call_repeatedly(_EVENT_SECONDS, private.flush_events, (dispatcher,))

    def stop(self, consumer: Any) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
            if dispatcher := consumer.event_dispatcher:
                private.hold_events(dispatcher, 1)  # Steps that end during a shutdown still report.
                private.flush_events(dispatcher)

    shutdown = stop


class MessageBatches(bootsteps.StartStopStep):  # type: ignore[misc]
    """kombu pops one message a round trip. This pops as many as can start, where Redis allows it."""

    requires = ("celery.worker.consumer.tasks:Tasks",)

    def start(self, consumer: Any) -> None:
        channel = consumer.task_consumer.channel
        if consumer.connection.transport.driver_type == "redis" and _has_blmpop(channel):
            private.pop_in_batches(channel, MOST_MESSAGES)


def _has_blmpop(channel: Any) -> bool:
    server = private.ask_redis(channel, "INFO", "server")
    if not server:
        return False
    major = str(server["redis_version"]).partition(".")[0]
    return int(major) >= _FIRST_WITH_BLMPOP
