"""Calls users' functions so that a step can walk away from them."""

import asyncio
import contextvars
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

from celeriac._support.awaiting import waiter
from celeriac._support.forks import after_fork
from celeriac_tasks.runtime import user_code
from celeriac_tasks.runtime.leases import Lease, LeaseLostError

_STUCK_SECONDS = 1.0

thread_starter: contextvars.ContextVar[Callable[[Callable[[], None]], None]] = contextvars.ContextVar(
    "starter"
)
"""Starts threads for tools and hooks in place of the process's pool, which keeps its threads for good."""


class TimedOutError(Exception):
    """The call ran past its time. Distinct from a `TimeoutError` that the call itself raised."""


class _SharedLoop:
    """One event loop for a process's async tools and hooks, so that clients bound to a loop keep working."""

    def __init__(self) -> None:
        self._reset()
        after_fork(self._reset)

    def _reset(self) -> None:
        self._loop: asyncio.AbstractEventLoop | None = None
        self._lock = threading.Lock()

    def submit(self, work: Callable[[], Awaitable[Any]]) -> "Future[Callable[[], Any]]":
        async def run() -> Callable[[], Any]:
            waiter.set(None)  # The loop cannot wait for itself.
            try:
                return _returning(await work())
            except BaseException as error:  # A SystemExit would stop the loop.
                return _raising(error)

        with self._lock:
            if self._loop is None:
                self._loop = asyncio.new_event_loop()
                self._loop.set_default_executor(user_code.Executor())
                threading.Thread(target=self._loop.run_forever, name="async-tools", daemon=True).start()
            return asyncio.run_coroutine_threadsafe(run(), self._loop)

    def replace_if_stuck(self) -> None:
        """A coroutine that blocks holds the whole loop. Later calls get a new one."""
        if loop := self._loop:
            alive = threading.Event()
            loop.call_soon_threadsafe(alive.set)
            if not alive.wait(_STUCK_SECONDS) and self._loop is loop:
                self._loop = None


class _Threads:
    """Reuses tool threads. Unlike an executor's, they are unbounded and a hung one does not block exit."""

    def __init__(self) -> None:
        self._idle: list[SimpleQueue[Callable[[], None]]] = []
        after_fork(self._idle.clear)

    def submit(self, work: Callable[[], None]) -> None:
        try:
            inbox = self._idle.pop()
        except IndexError:
            inbox = SimpleQueue()
            threading.Thread(target=self._serve, args=(inbox,), name="tool", daemon=True).start()
        inbox.put(work)

    def _serve(self, inbox: SimpleQueue[Callable[[], None]]) -> None:
        while True:
            inbox.get()()
            self._idle.append(inbox)


_shared_loop = _SharedLoop()
_threads = _Threads()


def _returning(value: Any) -> Callable[[], Any]:
    return lambda: value


def _raising(error: BaseException) -> Callable[[], Any]:
    def fail() -> Any:
        if isinstance(error, Exception):
            raise error
        raise RuntimeError(f"The call raised {error!r}") from error

    return fail


def in_background(work: Callable[[], None]) -> None:
    """Run this in a thread that does not hold up the process's exit."""
    thread_starter.get(_threads.submit)(work)


def wait_for(awaitable: Awaitable[Any]) -> Any:
    """Run a user's awaitable on the shared loop, and return or raise what it did."""
    return _shared_loop.submit(partial(user_code.call_async, lambda: awaitable)).result()()


class RunningCall:
    """One call of a tool, in a thread to itself. Whatever it has to await runs on the shared loop.

    `read(value, from_loop=...)` makes the result of what the function returned. It counts as part of the
    call, since cursors and generators do their work only when they are read.
    """

    def __init__(
        self,
        function: Callable[[], Any],
        is_async: bool,
        lease: Lease,
        read: Callable[..., Any] | None = None,
    ) -> None:
        self._lease = lease
        self._read = read
        self._future: Future[Callable[[], Any]] | None = None
        self._given_up = False
        self._in_thread = threading.Lock()
        self._on_loop = threading.Lock()
        self._in_thread.acquire()
        start = partial(self._on_shared_loop, function) if is_async else function
        in_background(partial(contextvars.copy_context().run, self._run, start))

    def _run(self, start: Callable[[], Any]) -> None:
        def call_and_read() -> Any:
            value = start()
            return self._read(value, from_loop=self._future is not None) if self._read else value

        waiter.set(lambda pending: self._on_shared_loop(lambda: pending))
        try:
            outcome = _returning(user_code.call(call_and_read))
        except BaseException as error:
            outcome = _raising(error)
        self._in_thread.release()
        self._lease.inbox.put(outcome)

    def _on_shared_loop(self, function: Callable[[], Awaitable[Any]]) -> Any:
        self._future = _shared_loop.submit(partial(self._run_async, function))
        if self._given_up:
            self._future.cancel()
        return self._future.result()()

    async def _run_async(self, function: Callable[[], Awaitable[Any]]) -> Any:
        # A loop that another call held up must not start this one after it was given up.
        if not self._given_up:
            with self._on_loop:
                return await user_code.call_async(function)
        return None

    def result(self, timeout: float | None, stop: threading.Event) -> Any:
        """Return or raise what the call did. On a time-out or a lost lease, set `stop` and give the call up."""
        try:
            try:
                outcome = self._lease.inbox.get(timeout=timeout)
            except Empty:
                raise TimedOutError from None
            return outcome()
        except (TimedOutError, LeaseLostError):
            self._given_up = True
            stop.set()
            if self._future:
                self._future.cancel()
                _shared_loop.replace_if_stuck()
            raise

    def outlives(self, seconds: float) -> bool:
        """Whether a call that was given up is still running after this long."""
        for running in (self._in_thread, self._on_loop):
            if not running.acquire(timeout=seconds):
                return True
            running.release()
        return False
