"""Writes the text that a process's turns are streaming: together, and rarely for a run that nobody follows."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from celeriac.errors import StoreUnavailableError
from celeriac.store import text
from celeriac.store.connection import Connection
from celeriac_tasks.runtime.leases import Lease
from celeriac_tasks.runtime.logs import log_failure

_ROUND_SECONDS = 0.125
# A reply that ends within this of its first text goes out with its commit, and costs nothing here.
_GRACE_SECONDS = 0.025
_UNFOLLOWED_FIRST_SECONDS = 1.0
_UNFOLLOWED_SECONDS = 2.0
_FOLLOWED_FOR_SECONDS = 2.0
_SECONDS_AFTER_FAILURE = 5.0


@dataclass(slots=True, eq=False)
class Stream:
    """One attempt's text. Its step appends to `parts`, and the rest is the writer's."""

    outlet: text.Outlet
    lease: Lease
    parts: list[str]
    began: float = field(default_factory=time.monotonic)
    taken: int = 0
    """How many of the parts may be in the store."""
    in_doubt: str = ""
    """The piece that Redis has yet to acknowledge."""
    followed_until: float = 0
    due: float = 0
    """When it is written though nobody follows it."""


class DeltaWriter:
    """No step waits for it. Whatever it has not written when a turn ends goes out with the turn's commit.

    Args:
        redis: A connection on which it waits behind no step.
        namespace: The deployment's.
        wake_hooks: Called with the id of a run that has hooks and new text.
    """

    def __init__(self, redis: Connection, namespace: str, wake_hooks: Callable[[str], None]) -> None:
        self._redis = redis
        self._namespace = namespace
        self._wake_hooks = wake_hooks
        self._new: dict[Stream, None] = {}
        """Those that it has not looked at, oldest first."""
        self._streams: set[Stream] = set()
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        self._thread: threading.Thread | None = None
        self._closed = False

    def add(self, stream: Stream) -> None:
        """Take on a stream that has its first text."""
        stream.due = stream.began + _UNFOLLOWED_FIRST_SECONDS
        with self._lock:
            self._new[stream] = None
            # Each child of a prefork pool needs a thread of its own.
            if not (self._thread and self._thread.is_alive()):
                self._thread = threading.Thread(target=self._work, name="deltas", daemon=True)
                self._thread.start()
            elif len(self._new) == 1:
                self._changed.notify()

    def remove(self, stream: Stream) -> None:
        """Take no more of its parts. A piece that is on its way arrives before the commit, or is refused."""
        with self._lock:
            self._new.pop(stream, None)
            self._streams.discard(stream)

    def close(self, seconds: float) -> None:
        """End its thread, and wait up to this long for that."""
        with self._lock:
            self._closed = True
            self._changed.notify()
        if self._thread:
            self._thread.join(seconds)

    def _work(self) -> None:
        round_at = 0.0
        while not self._closed:
            streams, round_at = self._wait(round_at)
            try:
                self._write(self._wanted(streams))
            except StoreUnavailableError:
                pass  # The worker's upkeep reports outages.
            except Exception as error:
                log_failure("Writing streamed text failed", error)
                round_at = time.monotonic() + _SECONDS_AFTER_FAILURE

    def _wait(self, round_at: float) -> tuple[list[Stream], float]:
        """All the streams when their round has come, or before that new ones. And the time of the next round."""
        with self._lock:
            while not self._closed:
                now = time.monotonic()
                times = [round_at] if self._streams else []
                if self._new:
                    times.append(next(iter(self._new)).began + _GRACE_SECONDS)
                if not times or min(times) > now:
                    self._changed.wait(min(times) - now if times else None)
                    continue
                # Some that are a little young go along, or each of a burst would be a request of its own.
                ripe = [each for each in self._new if each.began <= now - _GRACE_SECONDS / 2]
                for stream in ripe:
                    del self._new[stream]
                self._streams.update(ripe)
                return (list(self._streams), now + _ROUND_SECONDS) if now >= round_at else (ripe, round_at)
        return [], round_at

    def _wanted(self, streams: list[Stream]) -> list[Stream]:
        """Those that have text to write now."""
        now = time.monotonic()
        streams = [each for each in streams if each.in_doubt or len(each.parts) > each.taken]
        if unsure := [each for each in streams if each.followed_until <= now and not each.outlet.hooks]:
            answers = self._redis.run(text.are_followed(self._namespace, [each.outlet for each in unsure]))
            for stream, is_followed in zip(unsure, answers, strict=True):
                if is_followed:
                    stream.followed_until = now + _FOLLOWED_FOR_SECONDS
        return [each for each in streams if each.followed_until > now or each.outlet.hooks or each.due <= now]

    def _write(self, streams: list[Stream]) -> None:
        with self._lock:
            streams = [each for each in streams if each in self._streams]
            for stream in streams:
                if not stream.in_doubt:
                    parts = stream.parts[stream.taken :]
                    stream.in_doubt, stream.taken = "".join(parts), stream.taken + len(parts)
        if not streams:
            return
        self._redis.run(text.write(self._namespace, [(each.outlet, each.in_doubt) for each in streams]))
        due = time.monotonic() + _UNFOLLOWED_SECONDS
        for stream in streams:
            stream.in_doubt, stream.due, outlet = "", due, stream.outlet
            if outlet.lost or outlet.muted:
                self.remove(stream)
            if outlet.lost:
                stream.lease.revoke()
            elif outlet.hooks:
                self._wake_hooks(outlet.run_id)
