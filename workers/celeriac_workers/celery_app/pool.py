"""The threads pool, which also runs the steps that a commit has claimed for this worker.

Such a step has no message in the broker. It still goes through Celery's own handler, so it is a task
like any other to Flower, `inspect`, signals and logs.
"""

import contextvars
import os
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import orjson
from celery.concurrency import thread
from kombu.message import Message

from celeriac_workers.celery_app import private
from celeriac_workers.celery_app.batching import MOST_MESSAGES

if TYPE_CHECKING:
    from celeriac.store.steps import Bid, Successor, Terms

# A run then goes through the queue again, so that work spreads to other workers.
_LONGEST_CHAIN_SECONDS = 1.0
_STOP_POLL_SECONDS = 0.02

_thread = threading.local()


class Chain:
    """The steps that one thread runs in a row, in one slot.

    If the first came from the broker, its message is acknowledged when the last has ended. So the worker
    fetches no message that it has no slot for.
    """

    def __init__(self, pool: "StepPool", ends_at: float, successors: "list[Successor]") -> None:
        self.ends_at = ends_at
        self.successors = successors
        self.reserved: list[Callable[[], None]] = []
        """Slots for the other steps that the last bid may win. Calling one frees it."""
        self.acknowledge: Callable[[], None] | None = None
        self._pool = pool

    def is_next(self, successor: "Successor") -> bool:
        """Whether this step has yet to start."""
        return bool(self.successors) and self.successors[0] is successor

    def bid(self, terms: "Terms", most: int) -> "Bid | None":
        """A bid for up to `most` of the run's next steps, unless they should go through the queue."""
        from celeriac.store.steps import Bid

        pool = self._pool
        if time.monotonic() > self.ends_at or pool.spare <= 0 or not (queues := pool.queues()):
            return None
        self.reserved += pool.reserve(most - 1)
        return Bid(terms, queues, pool.spare, 1 + len(self.reserved))


def current_chain() -> Chain | None:
    """This thread's, if it works for a `StepPool`."""
    return getattr(_thread, "chain", None)


class StepPool(thread.TaskPool):  # type: ignore[misc]
    """For a worker that runs nothing but steps."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._fetched: set[object] = set()
        """An item for each slot that a message from the broker has."""
        self._earlier: set[object] = set()
        """Those of them whose message came on an earlier connection, so that kombu no longer counts it."""
        self._reserved: set[object] = set()
        """An item for each that was set aside for a bid."""
        self._reserving = threading.Lock()
        self._pid = os.getpid()
        self._consumer: private.LocalDelivery | None = None
        self._prefix = ""
        self._is_connected = False

    def deliver_through(self, consumer: Any, prefix: str) -> None:
        """Allow bids, for the queues of this consumer whose names start with `prefix`."""
        with self._reserving:
            self._consumer, self._prefix = private.local_delivery(consumer), prefix
            self._earlier = self._fetched.copy()
            self._limit_fetching()
        self._is_connected = True

    def stop_bidding(self) -> None:
        """Until the consumer is back: Flower would not hear of the steps."""
        self._is_connected = False

    @property
    def spare(self) -> int:
        """The idle slots."""
        return int(self.limit) - len(self._fetched) - len(self._reserved)

    def queues(self) -> tuple[str, ...]:
        """Those to bid for. A worker that has been told to stop has none."""
        names = self._consumer.queues() if self._consumer and self._is_connected else ()
        return tuple(name.removeprefix(self._prefix) for name in names if name.startswith(self._prefix))

    def reserve(self, most: int) -> list[Callable[[], None]]:
        """Set idle slots aside, and return what frees each. Enough stay for a pop that is under way."""
        if not (most and self._consumer and self._consumer.can_fetch_less):
            return []
        with self._reserving:
            slots = [object() for _ in range(min(most, self.spare - MOST_MESSAGES))]
            self._reserved.update(slots)
            self._limit_fetching()
        return [partial(self._free_reserved, slot) for slot in slots]

    def _free_reserved(self, slot: object) -> None:
        with self._reserving:
            self._reserved.discard(slot)
            self._limit_fetching()

    def _free_fetched(self, slot: object) -> None:
        self._fetched.discard(slot)
        if slot in self._earlier:
            with self._reserving:
                self._limit_fetching()

    def _limit_fetching(self) -> None:
        if self._earlier:
            self._earlier &= self._fetched
        if self._consumer and self._consumer.can_fetch_less:
            self._consumer.withhold(len(self._reserved) + len(self._earlier))

    def on_apply(
        self,
        target: Callable[..., Any],
        args: Sequence[Any],
        kwargs: Mapping[str, Any],
        callback: Callable[[Any], None],
        accept_callback: Callable[[int, float], None],
        **_: Any,
    ) -> Any:
        """Start a chain for a task from the broker, or run a chain's next task in its thread."""

        def task() -> None:
            _tell_celery(accept_callback, self._pid, time.monotonic())
            _tell_celery(callback, target(*args, **kwargs))

        if current_chain():
            return task()
        self._fetched.add(task)
        chain = Chain(self, time.monotonic() + _LONGEST_CHAIN_SECONDS, [])
        free = partial(self._free_fetched, task)
        return super().on_apply(self._run, (chain, free, task), callback=lambda _: None)

    def on_stop(self) -> None:
        """Wait for the steps in reserved slots too."""
        super().on_stop()
        while self._reserved:
            time.sleep(_STOP_POLL_SECONDS)

    def _run(self, chain: Chain, free: Callable[[], None], first: Callable[[], None] | None = None) -> None:
        _thread.chain = chain
        try:
            if first:
                first()
            while self._consumer and self._branch(chain):
                successor = chain.successors[0]
                message = _message(successor.message)
                if not _tell_celery(self._consumer.deliver, message) and chain.is_next(successor):
                    _tell_celery(self._consumer.run_unseen, message)
                if chain.is_next(successor):
                    break  # Celery discarded the task as revoked, which cancels its run.
        finally:
            _thread.chain = None
            for each in (*chain.reserved, free):
                each()
            if chain.acknowledge:
                chain.acknowledge()

    def _branch(self, chain: Chain) -> bool:
        """Give each of the chain's successors but the first a thread. Returns whether it has any."""
        from celeriac_tasks.runtime.calling import in_background

        for successor in chain.successors[1:]:
            branch = Chain(self, chain.ends_at, [successor])
            # Hooks use the same threads, and tools would inherit the context variables that they leave.
            in_background(partial(contextvars.Context().run, self._run, branch, chain.reserved.pop()))
        del chain.successors[1:]
        while chain.reserved:
            chain.reserved.pop()()
        return bool(chain.successors)


def _tell_celery(handler: Callable[..., None], *args: Any) -> bool:
    """Returns whether it worked. A claimed call that did not run would be reported as of unknown outcome."""
    try:
        handler(*args)
    except Exception as error:
        from celeriac_tasks.runtime.logs import log_failure

        log_failure("Handling a step's task failed", error)
        return False
    return True


def _message(stored: bytes) -> Message:
    parts = orjson.loads(stored)
    return Message(  # type: ignore[no-untyped-call]
        orjson.loads(parts["body"]),
        content_encoding="binary",  # With no content type either, Celery takes the body as decoded.
        delivery_info=parts["properties"]["delivery_info"],
        properties=parts["properties"],
        headers=parts["headers"],
    )
