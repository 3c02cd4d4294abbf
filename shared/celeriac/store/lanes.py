"""Sends the commands of many threads together.

A thread that finds a free lane sends its command at once. The others wait, and the first of them then sends
all of theirs in one write. Under load that saves most system calls and switches between threads.
"""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from redis import exceptions

from celeriac.store.scripts import Command

# Bounds how long the first command of a pipeline waits for the last.
_MOST_TOGETHER = 64


class _Request:
    __slots__ = ("command", "leads", "reply", "woken")

    def __init__(self, command: Command) -> None:
        self.command = command
        self.reply: Any = None
        self.leads = False
        """Whether its thread has a lane."""
        self.woken = threading.Lock()


class Lanes:
    """Bounds the exchanges in flight.

    Args:
        count: How many may be.
        exchange: Sends commands, and returns each one's reply or error.
    """

    def __init__(self, count: int, exchange: Callable[[Sequence[Command]], list[Any]]) -> None:
        self._free = count
        self._exchange = exchange
        self._waiting: deque[_Request] = deque()
        self._lock = threading.Lock()

    def send(self, command: Command) -> Any:
        """The command's reply or error."""
        request = _Request(command)
        try:
            self._wait_for_turn(request)
            if request.leads:
                self._lead(request)
        except BaseException:  # A signal's handler, or a greenlet that is killed.
            with self._lock:
                if request in self._waiting:
                    self._waiting.remove(request)
            self._pass_lane_on(request)
            raise
        return request.reply

    def _wait_for_turn(self, request: _Request) -> None:
        with self._lock:
            if self._free:
                self._free -= 1
                request.leads = True
                return
            request.woken.acquire()
            self._waiting.append(request)
        request.woken.acquire()

    def _lead(self, own: _Request) -> None:
        with self._lock:
            others = [self._waiting.popleft() for _ in range(min(len(self._waiting), _MOST_TOGETHER - 1))]
        replies: list[Any] = []
        try:
            own.reply, *replies = self._exchange([own.command, *(each.command for each in others)])
        finally:
            self._pass_lane_on(own)
            for position, request in enumerate(others):
                request.reply = replies[position] if replies else exceptions.ConnectionError("interrupted")
                request.woken.release()

    def _pass_lane_on(self, request: _Request) -> None:
        with self._lock:
            if not request.leads:
                return
            request.leads = False
            if self._waiting:
                following = self._waiting.popleft()
                following.leads = True
                following.woken.release()
            else:
                self._free += 1
