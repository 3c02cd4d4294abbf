"""Runs agents in a test's own process: the real steps and scripts, with threads in the place of Celery."""

import contextvars
import json
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from celeriac._support.extras import how_to_install
from celeriac.client.blocking import Client
from celeriac.config import activate
from celeriac.config.models import Agent
from celeriac.errors import ConfigError, InputError, NotFoundError, StateError
from celeriac.results import WorkerInfo
from celeriac.settings import Settings
from celeriac.store.connection import Connection
from celeriac.store.scripts import Op, T
from celeriac.testing.borrowing import borrowed_process, is_borrowed, noting_changes
from celeriac.testing.debuggers import PatientQueue
from celeriac_tasks.mcp.tools import close_connections
from celeriac_tasks.providers.wire import transport
from celeriac_tasks.runtime import calling
from celeriac_tasks.runtime.chores import TICK_SECONDS, Chores
from celeriac_tasks.runtime.leases import Heartbeat, Lease
from celeriac_tasks.runtime.services import Runtime
from celeriac_tasks.steps.execute import execute

if TYPE_CHECKING:
    from celeriac.testing.memory import MemoryStore

# A debugger may stop every thread, for any time. No worker can die here, so no lease need run out.
_LEASE_SECONDS = 365 * 24 * 3600
_CONCURRENCY = 128
_SECONDS_TO_STOP = 2.0


@contextmanager
def in_process(agents: Sequence[Agent] | Agent | str | os.PathLike[str]) -> Iterator[Client]:
    """Run agents in this process for the length of a `with` block, and give a `Client` for them.

        with ScriptedModel([Call("stock", {"item": "tent"}), "Two."]) as model:
            clerk = Agent(id="clerk", model=model.config(), tools=[stock])
            with in_process([clerk]) as client:
                assert client.submit("clerk", "Tents?").result(timeout=5).content == "Two."

    The steps are those that workers run, but on threads, so `monkeypatch` and breakpoints reach tools.
    Each block has an empty store of its own, in memory, whatever `CELERIAC_REDIS_URL` says. A `Client()`
    or `AsyncClient()` that is made inside the block, with no arguments, reaches that store too.

    Leaving the block gives hooks their last events, tells running tools to stop, and waits two seconds
    at most. Runs and sessions can still be read afterwards.

    Args:
        agents: An `Agent`, a list of them, an agents file's path, or `module:attribute`.

    Raises:
        ConfigError: The agents are not valid, or the extra `testing` is not installed.
        StoreError: The worker itself failed. The client raises this too, instead of waiting.
    """
    store = _new_store()
    settings = Settings(redis_url=store.url, lease_seconds=_LEASE_SECONDS)
    with ExitStack() as stack:
        stack.callback(_close_shared_connections)
        undo = stack.enter_context(borrowed_process())
        stack.enter_context(settings.imposed())
        with noting_changes(undo):
            worker = _Worker(settings, activate(agents), store)
        stack.callback(worker.stop)
        worker.start()
        yield stack.enter_context(Client(store.url, namespace=settings.namespace))
    store.check()


def _new_store() -> "MemoryStore":
    try:
        import lupa  # noqa: F401 - Without it fakeredis loads, but knows no scripts.

        from celeriac.testing.memory import MemoryStore
    except ImportError as error:
        raise ConfigError(
            f"in_process needs fakeredis with Lua ({error}): {how_to_install('testing')}"
        ) from error
    return MemoryStore()


def _close_shared_connections() -> None:
    """Those to MCP servers and models. Each scripted model has its own port, so they would pile up."""
    if is_borrowed():
        return
    close_connections()
    transport.close_idle()


class _Threads:
    """The threads of one block. Each serves one piece of work, so none is left idle."""

    def __init__(self) -> None:
        self._started: set[threading.Thread] = set()
        self._lock = threading.Lock()

    def start(self, name: str, work: Callable[[], None]) -> None:
        thread = threading.Thread(target=contextvars.copy_context().run, args=(work,), name=name, daemon=True)
        thread.start()
        with self._lock:
            self._started = {each for each in self._started if each.is_alive()} | {thread}

    def join(self, seconds: float) -> None:
        """Wait for all, and for those that they start. A thread cannot be killed, so a hung one is left."""
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            if not (alive := [thread for thread in self._started if thread.is_alive()]):
                return
            alive[0].join(left)


class _Leases(Heartbeat):
    """A heartbeat with no thread of its own, which can take every step from its thread."""

    def __init__(self) -> None:
        self.held: dict[str, Lease] = {}
        self._closed = False

    def add(self, lease: Lease) -> None:
        lease.inbox = PatientQueue()
        self.held[lease.token] = lease
        if self._closed:
            lease.revoke()

    def remove(self, lease: Lease) -> None:
        del self.held[lease.token]

    def renew(self, runtime: Runtime) -> None:
        """This is how a running step learns of a cancel."""
        if leases := self.held.copy():
            steps = {token: lease.step_id for token, lease in leases.items()}
            for token in runtime.store(runtime.deployment.renew, steps, _LEASE_SECONDS):
                leases[token].revoke()

    def close(self) -> None:
        self._closed = True
        for lease in self.held.copy().values():
            lease.revoke()


class _WatchedConnection(Connection):
    """Workers log a failure of the store and try again. Here it would only come back, and hang the test."""

    def __init__(self, url: str, fail: Callable[[BaseException], None]) -> None:
        super().__init__(url)
        self._fail = fail

    def run(self, op: Op[T]) -> T:
        try:
            return super().run(op)
        except (InputError, NotFoundError, StateError):
            raise
        except Exception as error:
            self._fail(error)
            raise


class _Worker(Runtime):
    """Serves every queue, and does a worker's chores."""

    def __init__(self, settings: Settings, agents: Mapping[str, Agent], store: "MemoryStore") -> None:
        super().__init__(settings, agents, _WatchedConnection(store.url, self._fail))
        self.heartbeat = self._leases = _Leases()
        self._memory = store
        self._chores = Chores(self, self._describe)
        self._threads = _Threads()
        self._slots = threading.Semaphore(_CONCURRENCY)
        self._stopping = threading.Event()
        self._context = contextvars.copy_context()
        self._context.run(
            calling.thread_starter.set, lambda work: self._threads.start("tool", partial(self._guard, work))
        )

    def start(self) -> None:
        # A test's spans do not belong at a deployment's collector, and their exporter never stops.
        self.may_trace = False
        self._context.copy().run(self._chores.tick)
        self._spawn("consumer", self._consume)
        self._spawn("upkeep", self._keep_up)

    def stop(self) -> None:
        self._stopping.set()
        self._leases.close()
        try:
            self.deltas.close(_SECONDS_TO_STOP)
            self._threads.join(_SECONDS_TO_STOP)
        finally:
            self._memory.deserted = True

    def _spawn(self, name: str, work: Callable[..., object], *args: Any) -> None:
        self._context.copy().run(self._threads.start, name, partial(self._guard, work, *args))

    def _guard(self, work: Callable[..., object], *args: Any) -> None:
        try:
            work(*args)
        except BaseException as error:
            self._fail(error)

    def _fail(self, error: BaseException) -> None:
        if not (self._memory.failure or self._memory.deserted):
            self._memory.failure = error
        self._stopping.set()

    def _consume(self) -> None:
        while not self._stopping.is_set():
            queues = self.store(self.deployment.queues)
            _, messages = self.store(self.deployment.pop_messages, queues, 1)
            for message in messages:
                if self._take_slot():
                    (step_id, published), _, _ = json.loads(json.loads(message)["body"])
                    self._spawn("step", self._execute, step_id, published)

    def _take_slot(self) -> bool:
        while not self._stopping.is_set():
            if self._slots.acquire(timeout=TICK_SECONDS):
                return True
        return False

    def _execute(self, step_id: str, published: int) -> None:
        try:
            if not self._stopping.is_set():
                execute(self, step_id, published)
        finally:
            self._slots.release()

    def _keep_up(self) -> None:
        try:
            while not self._stopping.wait(TICK_SECONDS):
                self._leases.renew(self)
                self._chores.tick()
        finally:
            self._chores.leave(_SECONDS_TO_STOP)

    def _describe(self) -> WorkerInfo:
        names = {"summaries", *self.store(self.deployment.queues)}
        names |= {tool.queue for agent in self.agents.values() for tool in agent.local_tools if tool.queue}
        queues = tuple(self.settings.queue(name) for name in sorted(names))
        return WorkerInfo("in-process", "localhost", os.getpid(), queues, _CONCURRENCY, 0, True)
