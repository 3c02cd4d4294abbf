"""A small cache of what running jobs have just used."""

import threading
import time
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

V = TypeVar("V")


class Recent(Generic[V]):
    """Bounded in entries, in their total size and in age. Threads can share it."""

    def __init__(self, max_size: int, max_entries: int, max_seconds: float = 30) -> None:
        self._entries: OrderedDict[Hashable, tuple[V, int, float]] = OrderedDict()
        self._lock = threading.Lock()
        self._size = 0
        self._max_size = max_size
        self._max_entries = max_entries
        self._max_seconds = max_seconds

    def get(self, key: Hashable) -> V | None:
        entry = self._entries.get(key)
        return entry[0] if entry else None

    def pop(self, key: Hashable) -> V | None:
        with self._lock:
            return self._remove(key)

    def put(self, key: Hashable, value: V, size: int) -> None:
        with self._lock:
            self._remove(key)
            if size > self._max_size:
                return  # It would push out every other entry, and then itself.
            now = time.monotonic()
            self._entries[key] = value, size, now
            self._size += size
            while self._entries:
                oldest, (_, _, stored) = next(iter(self._entries.items()))
                # Most runs end on another worker, so only its age shows that an entry is no longer needed.
                is_stale = now - stored > self._max_seconds
                if not (is_stale or self._size > self._max_size or len(self._entries) > self._max_entries):
                    break
                self._remove(oldest)

    def _remove(self, key: Hashable) -> V | None:
        if entry := self._entries.pop(key, None):
            self._size -= entry[1]
        return entry[0] if entry else None
