"""The threads pool, in which a thread can go on to a step that its last one claimed.

Such a step has no message in the broker. It still goes through Celery's own handler, so it is a task
like any other to Flower, `inspect`, signals and logs.
"""

import os
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import orjson
from celery.concurrency import thread
from kombu.message import Message

from celeriac_workers.celery_app import private

if TYPE_CHECKING:
    from celeriac.store.steps import Bid, Successor, Terms

# A run then goes through the queue again, so that work spreads to other workers.
_LONGEST_CHAIN_SECONDS = 1.0

_thread = threading.local()


class Chain:
    """The steps that one thread runs in a row for one message from the broker.

    That message is acknowledged when the last has ended, so the worker fetches none that it has no thread for.
    """

    def __init__(self, pool: "StepPool") -> None:
        self.successor: Successor | None = None
        self.acknowledge: Callable[[], None] | None = None
        self._pool = pool
        self._ends_at = time.monotonic() + _LONGEST_CHAIN_SECONDS

    def bid(self, terms: "Terms") -> "Bid | None":
        """A bid for the run's next step, unless that should go through the queue."""
        return self._pool.bid(terms) if time.monotonic() < self._ends_at else None


def current_chain() -> Chain | None:
    """This thread's, if it is one of a `StepPool`."""
    return getattr(_thread, "chain", None)


class StepPool(thread.TaskPool):  # type: ignore[misc]
    """For a worker that runs nothing but steps."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._taken: set[object] = set()
        """The first task of each chain that has a slot."""
        self._pid = os.getpid()
        self._consumer: private.LocalDelivery | None = None
        self._prefix = ""

    def deliver_through(self, consumer: Any, prefix: str) -> None:
        """Allow bids, for the queues of this consumer whose names start with `prefix`."""
        self._consumer, self._prefix = private.local_delivery(consumer), prefix

    def bid(self, terms: "Terms") -> "Bid | None":
        """None if the worker is full or consumes nothing, as when it has been told to stop."""
        from celeriac.store.steps import Bid

        spare = self.limit - len(self._taken)
        names = self._consumer.queues() if self._consumer and spare > 0 else ()
        queues = tuple(name.removeprefix(self._prefix) for name in names if name.startswith(self._prefix))
        return Bid(terms, queues, spare) if queues else None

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
            accept_callback(self._pid, time.monotonic())
            callback(target(*args, **kwargs))

        if current_chain():
            return task()
        self._taken.add(task)
        return super().on_apply(self._run_chain, (task,), callback=lambda _: None)

    def _run_chain(self, first: Callable[[], None]) -> None:
        _thread.chain = chain = Chain(self)
        try:
            first()
            while self._consumer and (successor := chain.successor):
                self._consumer.deliver(_message(successor.message))
                if chain.successor is successor:  # Celery discarded the task. Its lease will run out.
                    break
        finally:
            _thread.chain = None
            self._taken.discard(first)
            if chain.acknowledge:
                chain.acknowledge()


def _message(stored: bytes) -> Message:
    parts = orjson.loads(stored)
    return Message(  # type: ignore[no-untyped-call]
        orjson.loads(parts["body"]),
        content_encoding="binary",  # With no content type either, Celery takes the body as decoded.
        delivery_info=parts["properties"]["delivery_info"],
        properties=parts["properties"],
        headers=parts["headers"],
    )
