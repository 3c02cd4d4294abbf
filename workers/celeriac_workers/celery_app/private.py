"""Every use of a private or undocumented name of Celery and kombu.

Any release of theirs may change these names. So each function first checks for what it needs, and
without that leaves Celery's own behaviour in place and logs one line.
"""

import contextlib
import logging
import math
import selectors
import socket
import threading
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from operator import attrgetter
from queue import Empty
from typing import Any

import celery
import kombu
from celery.bootsteps import RUN
from celery.utils.functional import noop
from kombu.utils.json import loads
from redis.exceptions import ConnectionError as RedisConnectionError

logger = logging.getLogger("celeriac")


@dataclass(frozen=True)
class Patch:
    """One reach into Celery or kombu.

    Attributes:
        name: What the log calls it.
        needs: The attributes that it uses, as dotted paths from the object that it is given.
        otherwise: What a user loses without it.
        needed: False for a workaround whose fault the installed version does not have.
    """

    name: str
    needs: tuple[str, ...]
    otherwise: str
    needed: bool = True

    def fits(self, target: object) -> bool:
        """Whether to patch `target`. Each outcome is logged once."""
        if not self.needed:
            return False
        missing = tuple(path for path in self.needs if not _has(target, path))
        _log_outcome(self, missing)
        return not missing


def is_before_5_7(package: str) -> bool:
    """Whether the installed "celery" or "kombu" is older than 5.7."""
    major, minor = import_module(package).__version__.split(".")[:2]
    return (int(major), int(minor)) < (5, 7)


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


def _pop_seconds(channel: Any) -> float:
    return getattr(channel, "brpop_timeout", 1) or 0  # Fixed before kombu 5.6.


def _ask_for_batch(channel: Any, most: int) -> None:
    queues = channel._queue_cycle.consume(len(channel.active_queues))
    if not queues:
        return
    room = min(channel.qos.can_consume_max_estimate() or 1, most)
    seconds = _pop_seconds(channel)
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
        channel.connection._deliver(loads(message), queue)  # type: ignore[no-untyped-call]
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
    """Keep task events until `flush_events`, or until `most` wait. Returns whether they are kept."""
    if not _BATCHED_EVENTS.fits(dispatcher) or not dispatcher.buffer_group:
        return False
    dispatcher.on_send_buffered = None
    dispatcher.buffer_limit = most
    return True


_SAFE_FLUSH = Patch(
    "the safe flush of events",
    ("_group_buffer", "_publish", "mutex", "producer"),
    "Flower may miss some task events",
    needed=is_before_5_7("celery"),
)


def flush_events(dispatcher: Any) -> None:
    """Send the events that wait.

    Before 5.7 Celery's own flush sends empty batches, and drops what threads add while it sends.
    """
    if not _SAFE_FLUSH.fits(dispatcher):
        dispatcher.flush()
        return
    type(dispatcher).flush(dispatcher, groups=False)
    with dispatcher.mutex:
        for group, events in list(dispatcher._group_buffer.items()):
            if batch := events[:]:
                del events[: len(batch)]
                dispatcher._publish(batch, dispatcher.producer, f"{group}.multi")


def always_flush_safely(dispatcher: Any) -> None:
    """Make Celery's own flushes safe too. A dropped event leaves its task STARTED in Flower for good."""
    if _SAFE_FLUSH.fits(dispatcher):
        dispatcher.flush = lambda *_, **__: flush_events(dispatcher)


_WAKE_UPS = Patch(
    "wake-ups of the event loop",
    ("call_soon",),
    "a busy worker with the threads pool pauses between steps",
    needed=is_before_5_7("kombu"),
)


def wake_loop_for_callbacks(hub: Any) -> socket.socket | None:
    """Return a socket that becomes readable when another thread hands the event loop a callback.

    Before 5.7 the loop sleeps on, so a finished step is not acknowledged and its slot stays empty.
    """
    if not _WAKE_UPS.fits(hub):
        return None
    alarm, bell = socket.socketpair()
    bell.setblocking(False)
    call_soon = hub.call_soon

    def call_soon_and_wake(*args: Any) -> Any:
        promise = call_soon(*args)
        if threading.current_thread() is not threading.main_thread():
            with contextlib.suppress(BlockingIOError):  # Full of wake-ups already.
                bell.send(b"!")
        return promise

    hub.call_soon = call_soon_and_wake
    return alarm


_WATCHED_CONNECTIONS = Patch(
    "the watch on the broker's connections",
    ("Channel._connparams",),
    "a silent connection holds the worker up until the broker's socket_timeout",
)


def wrap_redis_connections(transport: Any, wrap: Callable[[type, type, float], type]) -> None:
    """From here on, Redis channels connect with the class that `wrap` returns.

    It is given the class that they would use, a plain one whose closing the event loop does not
    hear of, and the seconds that a pop may take.
    """
    if not _WATCHED_CONNECTIONS.fits(transport):
        return
    stock = transport.Channel._connparams

    def parameters(channel: Any, *args: Any, **options: Any) -> Any:
        found = stock(channel, *args, **options)
        plain = stock(channel)["connection_class"]
        found["connection_class"] = wrap(found["connection_class"], plain, _pop_seconds(channel))
        return found

    transport.Channel._connparams = parameters


def has_data(connection: Any, seconds: float) -> bool:
    """Like `can_read`, which would take the data off the socket, where the event loop looks for it."""
    with selectors.DefaultSelector() as selector:
        try:
            selector.register(connection._sock, selectors.EVENT_READ)
        except (AttributeError, ValueError):  # Closed, which is no silence.
            return True
        return bool(selector.select(seconds))


def cut(connection: Any) -> None:
    """Make a connection of redis-py fail. Closing it instead would hide that from the event loop."""
    with contextlib.suppress(AttributeError, OSError):
        connection._sock.shutdown(socket.SHUT_RDWR)


_LATE_POPS = Patch(
    "the watch on late pops",
    ("_brpop_start", "_in_poll", "_connparams"),
    "the worker is slow to consume again after a connection to Redis goes silent",
)


def watch_for_late_pop(channel: Any) -> Callable[[], Any] | None:
    """Return a function that gives the channel's connection while the reply to its pop is overdue."""
    if not _LATE_POPS.fits(channel) or not (seconds := _pop_seconds(channel)):
        return None
    start_pop = channel._brpop_start
    due = math.inf

    def start_and_note() -> None:
        nonlocal due
        due = time.monotonic() + seconds + 1
        start_pop()

    channel._brpop_start = start_and_note
    return lambda: channel._in_poll if time.monotonic() > due else None


_POP_WATCH = Patch(
    "the watch on pops",
    ("_brpop_start", "_in_poll", "active_queues", "client.connection", "qos.can_consume"),
    "the worker may stop consuming after it loses a connection to Redis",
    needed=is_before_5_7("kombu"),
)
_SILENT_CHECKS = 10


def watch_pops(channel: Any) -> Callable[[], None] | None:
    """Return a check for the event loop to run each second. Its error makes Celery reconnect.

    Before 5.7 kombu stops polling for good if redis-py replaces a connection, waits for ever on one
    that has gone silent, and spins if Redis closes an idle one while the worker is full.
    """
    if not _POP_WATCH.fits(channel):
        return None
    pop_seconds = _pop_seconds(channel)
    start_pop = channel._brpop_start
    # Checks are counted, not seconds, since the solo pool stops the loop while a task runs.
    silent_checks = 0

    def start_and_note() -> None:
        nonlocal silent_checks
        silent_checks = 0
        start_pop()

    def check() -> None:
        nonlocal silent_checks
        connection = channel.client.connection
        if connection is None or not channel.active_queues:
            return
        if channel.qos.can_consume():
            silent_checks += 1
        elif not channel._in_poll:
            connection.send_command("PING")
            connection.read_response()
        if pop_seconds and silent_checks > pop_seconds + _SILENT_CHECKS:
            connection.disconnect()  # Or closing the channel would wait for the reply.
            raise RedisConnectionError(f"No reply from the broker for {silent_checks} s")

    channel._brpop_start = start_and_note
    return check


_NO_TIME_LIMITS = Patch(
    "the exemption from time limits",
    ("time_limit", "soft_time_limit", "pool_cls.apply_async"),
    "steps that outlast the app's task_time_limit or task_soft_time_limit are killed",
)


def lift_time_limits(worker: Any, task_names: Collection[str]) -> None:
    """Keep the worker's default time limits for all tasks but these. Call it before the pool is made.

    A task cannot opt out of the pool's default. A very long limit of its own would leave a timer in
    memory for that long, for each step.
    """
    if not _NO_TIME_LIMITS.fits(worker) or not (worker.time_limit or worker.soft_time_limit):
        return
    defaults = {"timeout": worker.time_limit, "soft_timeout": worker.soft_time_limit}
    stock = worker.pool_cls

    def apply_async(pool: Any, target: Any, args: Any = None, *more: Any, **options: Any) -> Any:
        if not args or args[0] not in task_names:
            options.update({name: options.get(name) or limit for name, limit in defaults.items()})
        return stock.apply_async(pool, target, args, *more, **options)

    # Celery tells pools apart by their module.
    members = {"apply_async": apply_async, "__module__": stock.__module__}
    worker.pool_cls = type(stock.__name__, (stock,), members)
    worker.time_limit = worker.soft_time_limit = None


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


_LOCAL_DELIVERY = Patch(
    "hand-offs between steps",
    (
        "blueprint.state",
        "controller.state.should_stop",
        "hub",
        "on_task_message",
        "pool.limit",
        "qos.decrement_eventually",
        "strategies",
        "task_consumer",
    ),
    "every step goes through the broker",
)


class LocalDelivery:
    """Gives a consumer tasks that did not come from its broker. Any thread may use it."""

    def __init__(self, consumer: Any) -> None:
        self._consumer = consumer
        self._qos = consumer.qos
        self._hub = consumer.hub
        self._channel = consumer.task_consumer.channel
        # Another broker pushes messages, and each change of the limit would be a round trip.
        self.can_fetch_less = bool(self._hub) and consumer.connection.transport.driver_type == "redis"
        self._slots = consumer.pool.limit
        self._withheld = 0
        if self.can_fetch_less:
            # After a reconnection Celery would raise the limit with each acknowledgement, whatever still runs.
            consumer.app.conf.worker_enable_prefetch_count_reduction = False

    def withhold(self, slots: int) -> None:
        """Fetch no messages for so many of the pool's slots. One thread at a time may call this."""
        slots = min(slots, self._slots - 1)  # A limit of 0 would be none.
        more, self._withheld = slots - self._withheld, slots
        if more > 0:
            self._qos.decrement_eventually(more)
        elif more < 0:
            self._qos.increment_eventually(-more)
            if not self._channel.qos.can_consume():
                self._hub.call_soon(noop)  # The loop sleeps, with no pop under way.

    def queues(self) -> list[str]:
        """The names of those that it consumes now. None once the worker is stopping."""
        consumer = self._consumer
        tasks, state = consumer.task_consumer, consumer.controller.state
        # Celery sets this to the exit status, which may be 0.
        is_stopping = state.should_stop is not None and state.should_stop is not False
        if is_stopping or not tasks or consumer.blueprint.state != RUN:
            return []
        return [queue.name for queue in tasks.queues]

    def deliver(self, message: Any) -> None:
        """Handle the message as if it had just arrived. There is nothing to acknowledge."""
        handle = self._consumer.strategies[message.headers["task"]]
        handle(message, None, noop, noop, self._consumer.on_task_message)

    def run_unseen(self, message: Any) -> None:
        """Call the message's task, with no request, signals or events."""
        self._consumer.app.tasks[message.headers["task"]].run(*message.body[0])


def local_delivery(consumer: Any) -> LocalDelivery | None:
    """For a consumer that has started."""
    return LocalDelivery(consumer) if _LOCAL_DELIVERY.fits(consumer) else None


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


_REVOCATIONS = Patch(
    "the watch on revocations",
    ("Panel.data",),
    "revoking a task cancels its run only if the task is still queued, or is terminated",
)


def before_commands(commands: tuple[str, ...], notice: Callable[[dict[str, Any]], None]) -> None:
    """Call `notice` with the arguments of these remote control commands, before Celery handles them."""
    control = _module("celery.worker.control")
    if not _REVOCATIONS.fits(control):
        return

    def watched(handler: Callable[..., Any], state: Any, /, **arguments: Any) -> Any:
        notice(arguments)
        return handler(state, **arguments)

    handlers = control.Panel.data
    for name in handlers.keys() & commands:
        handlers[name] = partial(watched, handlers[name])


PATCHES = tuple(value for value in list(globals().values()) if isinstance(value, Patch) and value.needed)
"""Those that the installed versions call for."""
