"""Wakes many pausing threads one after another.

Threads that sleep by themselves all wake on time, however busy the process is, and then wait for the
interpreter's lock. Each of those wakes again every 5 ms to ask for it, so a few hundred use up a core.
Here a thread is woken by the one before it, so a busy process only makes the pauses longer.
"""

import threading
import time
from collections import deque
from dataclasses import dataclass

_EARLY_SECONDS = 0.005  # Not worth a timer.
_SLOW_WAKING_SECONDS = 0.004
_MOST_AT_ONCE = 32


@dataclass(slots=True, eq=False)
class _Place:
    due: float
    called: threading.Lock
    called_at: float = 0


class WaitingLine:
    """First come, first woken, so it is for pauses of about the same length."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Forget who waits, as a forked process must."""
        self._lock = threading.Lock()
        self._places: deque[_Place] = deque()
        self._at_once = 1.0

    def wait_until(self, due: float) -> None:
        """Return at about this `time.monotonic()`, and after those that came before."""
        place, was_slow = _Place(due, threading.Lock()), False
        try:
            with self._lock:
                if self._places:
                    place.called.acquire()
                self._places.append(place)
            place.called.acquire()
            now = time.monotonic()
            was_slow = 0 < place.called_at < now - _SLOW_WAKING_SECONDS
            if due - now > _EARLY_SECONDS:
                time.sleep(due - now)
        finally:
            self._leave(place, was_slow)

    def _leave(self, place: _Place, was_slow: bool) -> None:
        with self._lock:
            places, now = self._places, time.monotonic()
            if not places or places[0] is not place:
                if not place.called_at and place in places:  # It was interrupted.
                    places.remove(place)
                return
            places.popleft()
            # While a tool computes, most wakings take 5 ms. Then several threads are woken together.
            self._at_once = min(_MOST_AT_ONCE, max(1, self._at_once * (1.5 if was_slow else 0.85)))
            extra = int(self._at_once) - 1
            while places:
                first = places[0]
                first.called_at = now
                first.called.release()
                if not extra or first.due > now:
                    return
                extra -= 1
                places.popleft()
