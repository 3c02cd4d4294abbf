"""Takes round trips off the consumer's one thread, where each waits for Redis to sync its log."""

import json
import time
from functools import partial
from queue import Empty
from typing import Any

from celery import bootsteps

_EVENT_SECONDS = 0.2
_MOST_EVENTS = 1000
_MOST_MESSAGES = 32
_FIRST_WITH_BLMPOP = 7


class EventBatches(bootsteps.StartStopStep):  # type: ignore[misc]
    """Celery publishes Flower's task events twice a task. This sends them a few times a second."""

    requires = ("celery.worker.consumer.events:Events",)
    _timer: Any = None

    def start(self, consumer: Any) -> None:
        dispatcher = consumer.event_dispatcher
        if dispatcher and dispatcher.buffer_group:
            dispatcher.on_send_buffered, dispatcher.buffer_limit = None, _MOST_EVENTS
            self._timer = consumer.timer.call_repeatedly(_EVENT_SECONDS, dispatcher.flush)

    def stop(self, consumer: Any) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
            if dispatcher := consumer.event_dispatcher:
                dispatcher.buffer_limit = 1  # Steps that end during a shutdown still report.
                dispatcher.flush()

    shutdown = stop


class MessageBatches(bootsteps.StartStopStep):  # type: ignore[misc]
    """kombu pops one message a round trip. This pops as many as the worker can start, where Redis allows it."""

    requires = ("celery.worker.consumer.tasks:Tasks",)

    def start(self, consumer: Any) -> None:
        channel = consumer.task_consumer.channel
        if consumer.connection.transport.driver_type == "redis" and _has_blmpop(channel):
            channel._brpop_start = partial(_ask, channel)
            channel._brpop_read = channel.handlers["BRPOP"] = partial(_receive, channel)


def _has_blmpop(channel: Any) -> bool:
    try:
        with channel.conn_or_acquire() as client:
            return int(str(client.info("server")["redis_version"]).partition(".")[0]) >= _FIRST_WITH_BLMPOP
    except channel.ResponseError:
        return False


def _ask(channel: Any) -> None:
    if queues := channel._queue_cycle.consume(len(channel.active_queues)):
        room = min(channel.qos.can_consume_max_estimate() or 1, _MOST_MESSAGES)
        channel._in_poll, channel._brpop_sent_at = channel.client.connection, time.monotonic()
        channel._in_poll.send_command(
            "BLMPOP", channel.brpop_timeout, len(queues), *queues, "RIGHT", "COUNT", room
        )


def _receive(channel: Any) -> bool:
    try:
        popped = channel.client.connection.read_response()
    finally:
        channel._in_poll = None
    if not popped:
        raise Empty
    queue = popped[0].decode()
    channel._queue_cycle.rotate(queue)
    for message in popped[1]:
        channel.connection._deliver(json.loads(message), queue)
    return True
