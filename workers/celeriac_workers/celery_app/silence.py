"""Makes the consumer leave connections to a Redis broker that have gone silent.

Its one thread pops messages, publishes events and answers Flower. Left alone it waits on each silent
connection in turn, for the whole of `socket_timeout`, which by Celery's default is for ever.
"""

import math
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any
from weakref import WeakSet

from celery import bootsteps
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import TimeoutError as RedisTimeoutError

from celeriac.store.silence import SILENT, is_silent
from celeriac_workers.celery_app import private

_PATIENCE_SECONDS = 1.0
_PROBE_TIMEOUTS = {"socket_connect_timeout": 2, "socket_timeout": 2}


class SilenceWatch(bootsteps.StartStopStep):  # type: ignore[misc]
    """Watches the replies that the event loop waits for, and the pop that it does not wait for."""

    requires = ("celery.worker.consumer.tasks:Tasks",)
    _timer: Any = None

    def __init__(self, consumer: Any, **_: Any) -> None:
        self._applies = bool(consumer.hub) and consumer.conninfo.transport.driver_type == "redis"
        if self._applies:
            private.wrap_redis_connections(consumer.conninfo.transport, _Watch().watched)

    def register_with_event_loop(self, consumer: Any, hub: Any) -> None:
        """Celery calls this once all steps have started, so the watch covers batched pops too."""
        if self._applies and (overdue := private.watch_for_late_pop(consumer.task_consumer.channel)):

            def check() -> None:
                if (connection := overdue()) and not private.has_data(connection, 0):
                    connection.leave_if_silent(partial(private.has_data, connection))

            self._timer = consumer.timer.call_repeatedly(1, check)

    def stop(self, consumer: Any) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    shutdown = stop


class _Watch:
    """Knows the connections that the event loop has used. Other threads and processes are left alone."""

    def __init__(self) -> None:
        self._loop = (os.getpid(), threading.get_ident())
        self._used: WeakSet[Any] = WeakSet()

    def note_use(self, connection: Any) -> bool:
        """Returns whether the caller is the event loop."""
        on_loop = self._loop == (os.getpid(), threading.get_ident())
        if on_loop:
            self._used.add(connection)
        else:
            self._used.discard(connection)
        return on_loop

    def cut_all(self) -> None:
        """They took the same route. Each then fails at once, and Celery reconnects."""
        for connection in list(self._used):
            private.cut(connection)

    def watched(self, stock: type, plain: type, pop_seconds: float) -> type:
        """A subclass of one of redis-py's connection classes. Its probes are of the class `plain`."""
        watch = self

        class Watched(stock):  # type: ignore[misc]
            def __init__(self, **options: Any) -> None:
                super().__init__(**options)
                self.new_connection = partial(plain, **(options | _PROBE_TIMEOUTS))

            def read_response(self, *args: Any, **options: Any) -> Any:
                if watch.note_use(self):
                    self.await_reply()
                return super().read_response(*args, **options)

            def await_reply(self) -> None:
                deadline = time.monotonic() + (self.socket_timeout or math.inf)
                while not self.can_read(max(pop_seconds, _PATIENCE_SECONDS)):
                    self.leave_if_silent(self.can_read)
                    if time.monotonic() > deadline and not self.can_read(0):
                        self.disconnect()
                        raise RedisTimeoutError("No reply from the broker")

            def leave_if_silent(self, can_read: Callable[[float], bool]) -> None:
                with suppress(RedisTimeoutError):  # The server is slow, or out of reach for now.
                    if is_silent(can_read, self.new_connection, _PATIENCE_SECONDS):
                        watch.cut_all()
                        self.disconnect()
                        raise RedisConnectionError(SILENT)

        return Watched
