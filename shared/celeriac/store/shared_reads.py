"""Serves any number of blocking stream reads with a few, each of which waits on many streams.

A read that Redis has blocked cannot take another stream. Ending it early would take a write, an administrator's
command or a new connection. So newcomers get a read of their own, and while all of those are out they are polled.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from celeriac.store.ids import stream_order
from celeriac.store.scripts import Command

_MOST_BLOCKED = 3
_BLOCK_MS = 1000
_ENTRIES = 20
_POLL_SECONDS = 0.01
# A read costs both ends in proportion to its streams, so the next one waits in proportion.
_REST_PER_STREAM = 20e-6
_LONGEST_REST = 0.1


@dataclass(slots=True)
class _Waiter:
    cursors: dict[bytes, bytes]
    reply: asyncio.Future[Any]

    def wake(self, reply: Any = None) -> None:
        if not self.reply.done():
            self.reply.set_result(reply)


class SharedReads:
    """Belongs to one event loop. `send` makes one request, on a connection that it has to itself."""

    def __init__(self, send: Callable[[Command], Awaitable[Any]]) -> None:
        self._send = send
        self._uncovered: list[_Waiter] = []
        self._blocked: set[asyncio.Task[None]] = set()
        self._dispatcher: asyncio.Task[None] | None = None

    async def read(self, command: Command, seconds: float) -> Any:
        """The reply to an XREAD that blocks for `seconds`, and whose keys and ids are bytes. COUNT is ignored."""
        streams: Any = command[command.index(b"STREAMS") + 1 :]
        half, loop = len(streams) // 2, asyncio.get_running_loop()
        waiter = _Waiter(dict(zip(streams[:half], streams[half:], strict=True)), loop.create_future())
        timer = loop.call_later(seconds, waiter.wake)
        self._cover([waiter])
        try:
            return await waiter.reply
        finally:
            timer.cancel()

    async def close(self) -> None:
        """End the reads. Whoever still waits is answered as if the time were up."""
        tasks = [task for task in (self._dispatcher, *self._blocked) if task and task.cancel()]
        if tasks:
            await asyncio.wait(tasks)
        waiters, self._uncovered = self._uncovered, []
        for waiter in waiters:
            waiter.wake()

    def _cover(self, waiters: list[_Waiter]) -> None:
        self._uncovered += waiters
        if self._uncovered and (self._dispatcher is None or self._dispatcher.done()):
            self._dispatcher = asyncio.create_task(self._dispatch())

    async def _dispatch(self) -> None:
        while True:
            waiters, self._uncovered = [each for each in self._uncovered if not each.reply.done()], []
            if not waiters:
                return
            rest = min(sum(len(each.cursors) for each in waiters) * _REST_PER_STREAM, _LONGEST_REST)
            if len(self._blocked) < _MOST_BLOCKED:
                task = asyncio.create_task(self._serve(waiters, b"BLOCK", _BLOCK_MS))
                self._blocked.add(task)
                task.add_done_callback(self._blocked.discard)
            else:
                await self._serve(waiters)
                rest = max(rest, _POLL_SECONDS)
            await asyncio.sleep(rest)

    async def _serve(self, waiters: list[_Waiter], *options: bytes | int) -> None:
        cursors = _earliest(waiters)
        command = (b"XREAD", b"COUNT", _ENTRIES, *options, b"STREAMS", *cursors, *cursors.values())
        try:
            found = dict(await self._send(command) or ())
        except asyncio.CancelledError:
            self._uncovered += waiters
            raise
        except Exception as error:
            for waiter in waiters:
                if not waiter.reply.done():
                    waiter.reply.set_exception(error)
            return
        for waiter in waiters:
            if not found.keys().isdisjoint(waiter.cursors) and (share := _share(waiter, found, cursors)):
                waiter.wake(share)
        self._cover([each for each in waiters if not each.reply.done()])


def _earliest(waiters: list[_Waiter]) -> dict[bytes, bytes]:
    """Where to read each stream from, since several may wait on one."""
    cursors: dict[bytes, bytes] = {}
    for waiter in waiters:
        for key, cursor in waiter.cursors.items():
            if (other := cursors.setdefault(key, cursor)) != cursor:
                cursors[key] = min(cursor, other, key=stream_order)
    return cursors


def _share(waiter: _Waiter, found: dict[bytes, Any], read_from: dict[bytes, bytes]) -> list[Any]:
    """The part of a reply that is news to this waiter."""
    share = []
    for key, cursor in waiter.cursors.items():
        entries = found.get(key)
        if entries and cursor != read_from[key]:
            entries = [entry for entry in entries if stream_order(entry[0]) > stream_order(cursor)]
        if entries:
            share.append([key, entries])
    return share
