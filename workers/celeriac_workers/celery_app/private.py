"""Every use of a private or undocumented name of Celery and kombu.

Any release of theirs may change these names. So each function first checks for what it needs, and
without that leaves Celery's own behaviour in place and logs one line.
"""

import json
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from operator import attrgetter
from queue import Empty
from typing import Any

import celery
import kombu

logger = logging.getLogger("celeriac")


@dataclass(frozen=True)
class Patch:
    """One reach into Celery or kombu.

    Attributes:
        name: What the log calls it.
        needs: The attributes that it uses, as dotted paths from the object that it is given.
        otherwise: What a user loses without it.
    """

    name: str
    needs: tuple[str, ...]
    otherwise: str

    def fits(self, target: object) -> bool:
        """Whether `target` has all that the patch needs. Each outcome is logged once."""
        missing = tuple(path for path in self.needs if not _has(target, path))
        _log_outcome(self, missing)
        return not missing


def _has(target: object, path: str) -> bool:
    try:
        attrgetter(path)(target)
    except AttributeError:
        return False
    return True


def _module(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        return None


@cache
def _log_outcome(patch: Patch, missing: tuple[str, ...]) -> None:
    if not missing:
        logger.debug("Using %s.", patch.name)
        return
    versions = f"Celery {celery.__version__} with kombu {kombu.__version__}"
    lacks = ", ".join(missing)
    logger.warning("Going without %s, as %s lacks %s: %s.", patch.name, versions, lacks, patch.otherwise)


_BATCHED_POPS = Patch(
    "batched pops",
    (
        "_brpop_start",
        "_brpop_read",
        "_in_poll",
        "_queue_cycle.consume",
        "_queue_cycle.rotate",
        "active_queues",
        "client.connection",
        "connection._deliver",
        "handlers",
        "qos.can_consume_max_estimate",
    ),
    "messages are fetched one at a time",
)


def pop_in_batches(channel: Any, most: int) -> None:
    """Make a Redis channel pop as many messages as the worker can start, up to `most`, with BLMPOP."""
    if _BATCHED_POPS.fits(channel):
        channel._brpop_start = partial(_ask_for_batch, channel, most)
        channel._brpop_read = channel.handlers["BRPOP"] = partial(_receive_batch, channel)


def _ask_for_batch(channel: Any, most: int) -> None:
    queues = channel._queue_cycle.consume(len(channel.active_queues))
    if not queues:
        return
    room = min(channel.qos.can_consume_max_estimate() or 1, most)
    seconds = getattr(channel, "brpop_timeout", 1)  # Fixed before kombu 5.6.
    channel._in_poll = channel.client.connection
    channel._brpop_sent_at = time.monotonic()
    channel._in_poll.send_command("BLMPOP", seconds, len(queues), *queues, "RIGHT", "COUNT", room)


def _receive_batch(channel: Any) -> bool:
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


_BROKER_COMMANDS = Patch(
    "the broker's own Redis client",
    ("conn_or_acquire", "ResponseError"),
    "the broker is treated as an old Redis",
)


def ask_redis(channel: Any, *command: str) -> Any:
    """The reply of a Redis broker to a command, or None if it is refused or cannot be sent."""
    if not _BROKER_COMMANDS.fits(channel):
        return None
    try:
        with channel.conn_or_acquire() as client:
            return client.execute_command(*command)
    except channel.ResponseError:
        return None


_BATCHED_EVENTS = Patch(
    "batched events",
    ("buffer_group", "buffer_limit", "on_send_buffered"),
    "each task event costs a round trip",
)


def hold_events(dispatcher: Any, most: int) -> bool:
    """Keep task events until `dispatcher.flush()`, or until `most` wait. Returns whether they are kept."""
    if not _BATCHED_EVENTS.fits(dispatcher) or not dispatcher.buffer_group:
        return False
    dispatcher.on_send_buffered = None
    dispatcher.buffer_limit = most
    return True


_NO_RESTORE = Patch(
    "the switch for restoring messages",
    ("do_restore",),
    "a lost connection may print the messages of running steps",
)


def never_restore(channel: Any) -> None:
    """On a lost connection kombu would try to queue running steps again, and dump them to a file."""
    if _NO_RESTORE.fits(channel):
        channel.do_restore = False


_PROMPT_RECONNECT = Patch(
    "prompt reconnection",
    ("ensure_connected",),
    "after an outage the worker returns at the pace of Celery's back-off",
)


def before_connecting(consumer: Any, wait: Callable[[], None]) -> None:
    """Call `wait` each time that the consumer is about to connect to the broker."""
    if not _PROMPT_RECONNECT.fits(consumer):
        return
    ensure_connected = consumer.ensure_connected

    def connect(connection: Any) -> Any:
        wait()
        return ensure_connected(connection)

    consumer.ensure_connected = connect


_SHUTDOWN_CHECK = Patch(
    "the check for a shutdown",
    ("maybe_shutdown",),
    "after an outage the worker returns at the pace of Celery's back-off",
)


def shutdown_check() -> Callable[[], None] | None:
    """A function that raises `SystemExit` once the worker has been told to stop."""
    state = _module("celery.worker.state")
    return state.maybe_shutdown if _SHUTDOWN_CHECK.fits(state) else None


_TASK_COUNTS = Patch(
    "the worker's task counts",
    ("active_requests", "all_total_count"),
    "health shows no active steps, and misses a worker that ignores its queues",
)


@dataclass(frozen=True)
class TaskCounts:
    """How many tasks this worker runs now, and how many it has ever accepted."""

    active: int
    accepted: int


def task_counts() -> TaskCounts | None:
    """This worker's counts, the tasks of a user's own app included."""
    state = _module("celery.worker.state")
    if not _TASK_COUNTS.fits(state):
        return None
    return TaskCounts(len(state.active_requests), state.all_total_count[0])


_MASKED_REPLIES = Patch(
    "masked inspection replies",
    ("Panel.data",),
    "Flower and `celery inspect` may show the password of Sentinel, a Unix socket or a TLS key",
)


def filter_replies(commands: tuple[str, ...], change: Callable[[Any], Any]) -> None:
    """Pass the worker's replies to these remote control commands through `change`."""
    control = _module("celery.worker.control")
    if not _MASKED_REPLIES.fits(control):
        return

    def filtered(handler: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *args, **kwargs: change(handler(*args, **kwargs))

    handlers = control.Panel.data
    for name in handlers.keys() & commands:
        handlers[name] = filtered(handlers[name])


PATCHES = tuple(value for value in list(globals().values()) if isinstance(value, Patch))
