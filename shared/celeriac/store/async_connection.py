"""Runs store operations against Redis on an event loop."""

import asyncio
import contextlib
from collections import deque
from dataclasses import dataclass
from typing import Any

import redis.asyncio
from redis import exceptions

from celeriac.store.connection import (
    IDLE_SECONDS,
    PATIENCE_SECONDS,
    BaseConnection,
    blocks_for,
    pack,
    worth_repeating,
)
from celeriac.store.scripts import Command, Op, T
from celeriac.store.shared_reads import SharedReads
from celeriac.store.silence import PROBE, SILENT

_MOST_SENDERS = 4
_BATCH_COMMANDS = 100
_BATCH_BYTES = 2**20


@dataclass(slots=True)
class _Request:
    command: Command
    reply: asyncio.Future[Any]

    def settle(self, outcome: Any) -> None:
        if self.reply.done():
            return
        if isinstance(outcome, Exception):
            self.reply.set_exception(outcome)
        else:
            self.reply.set_result(outcome)


class AsyncConnection(BaseConnection):
    """Belongs to one event loop. However many tasks use it, it has at most eight connections at work.

    Commands that are ready together go out as one pipeline, and blocking stream reads are shared.
    """

    def __init__(self, url: str) -> None:
        super().__init__(url, redis.asyncio)
        self._queue: deque[_Request] = deque()
        self._senders: dict[asyncio.Task[None], deque[_Request]] = {}
        """Each with its requests that have no reply yet."""
        self._probe: asyncio.Task[bool] | None = None
        self._reads = SharedReads(self._send_alone)

    async def run(self, op: Op[T]) -> T:
        try:
            request = next(op)
            while True:
                try:
                    reply = await (
                        self._send(request) if isinstance(request, tuple) else asyncio.sleep(request)
                    )
                except exceptions.RedisError as error:
                    request = op.throw(self._explain(error))
                else:
                    request = op.send(reply)
        except StopIteration as end:
            result: T = end.value
            return result

    async def _send(self, command: Command) -> Any:
        if command[0] == b"XREAD" and (seconds := blocks_for(command)) is not None:
            return await self._reads.read(command, seconds)
        request = _Request(command, asyncio.get_running_loop().create_future())
        self._queue.append(request)
        if len(self._queue) == 1:  # Otherwise a sender is on its way, or all are busy.
            self._add_sender()
        return await request.reply

    async def _send_alone(self, command: Command) -> Any:
        request = _Request(command, asyncio.get_running_loop().create_future())
        await self._exchange(deque([request]))
        return request.reply.result()

    def _add_sender(self) -> None:
        if self._queue and len(self._senders) < _MOST_SENDERS:
            batch: deque[_Request] = deque()
            task = asyncio.create_task(self._send_batch(batch))
            self._senders[task] = batch
            task.add_done_callback(self._retire)

    def _retire(self, sender: asyncio.Task[None]) -> None:
        for request in self._senders.pop(sender):
            request.reply.cancel()
        while self._queue and self._queue[0].reply.done():
            self._queue.popleft()
        self._add_sender()

    async def _send_batch(self, batch: deque[_Request]) -> None:
        # A stand-in looks at each command as it is sent.
        most, size = _BATCH_COMMANDS if self._networked else 1, 0
        while self._queue and len(batch) < most and size < _BATCH_BYTES:
            request = self._queue.popleft()
            if not request.reply.done():
                batch.append(request)
                size += sum(len(part) for part in request.command if not isinstance(part, int))
        self._add_sender()
        if batch:
            await self._exchange(batch)

    async def _exchange(self, batch: deque[_Request]) -> None:
        """Settle each request, with its reply or with an error."""
        connection = self._take()
        try:
            await self._converse(connection, batch)
        except Exception as error:
            if isinstance(error, exceptions.TimeoutError):
                # The server may be gone, and each idle connection and each batch in turn would wait as long.
                batch += self._queue
                self._queue.clear()
                await self._drop_idle()
            await connection.disconnect(nowait=True)
            while batch:
                batch.popleft().settle(error)
        except asyncio.CancelledError:
            await connection.disconnect(nowait=True)
            raise
        finally:
            self._put_back(connection)
            if self._has_spares() and (self._trimmer is None or self._trimmer.done()):
                self._trimmer = asyncio.create_task(self._trim())

    async def _converse(self, connection: Any, batch: deque[_Request]) -> None:
        if self.address.sentinels and connection.is_connected:
            await self._follow_master(connection)
        while batch:
            reused = connection.is_connected
            try:
                if not reused:
                    await connection.connect()
                if self._networked:
                    packed = b"".join([pack(request.command) for request in batch])
                    await connection.send_packed_command(packed, check_health=False)
                    await self._watch(connection, batch, reused)
                else:
                    await connection.send_command(*batch[0].command, check_health=False)
                    await self._read(connection, batch, reused)
            except exceptions.RedisError as error:
                if not worth_repeating(error, reused):
                    raise
                await connection.disconnect(nowait=True)

    async def _read(self, connection: Any, batch: deque[_Request], reused: bool) -> None:
        is_unfit = False
        while batch:
            try:
                outcome = await connection.read_response()
                self._connected = True
            except exceptions.ResponseError as error:
                if worth_repeating(error, reused):
                    raise
                is_unfit = is_unfit or worth_repeating(error, reused=True)
                outcome = error
            batch.popleft().settle(outcome)
        if is_unfit:
            await connection.disconnect(nowait=True)

    async def _watch(self, connection: Any, batch: deque[_Request], reused: bool) -> None:
        """Read the replies, unless the server answers a new connection and still not this one."""
        patience = PATIENCE_SECONDS + (blocks_for(batch[0].command) or 0)
        reading = asyncio.create_task(self._read(connection, batch, reused))
        try:
            while reused and not reading.done():
                unanswered = len(batch)
                await asyncio.wait([reading], timeout=patience)
                if reading.done() or len(batch) < unanswered:
                    continue
                if not await self._answers_anew():
                    break
                await asyncio.wait([reading], timeout=PATIENCE_SECONDS)
                if not reading.done() and len(batch) == unanswered:
                    await self._drop_idle()
                    raise exceptions.ConnectionError(SILENT)
            await reading
        finally:
            if reading.cancel():
                await asyncio.wait([reading])

    async def _answers_anew(self) -> bool:
        # When one connection has to wait, all do, and one witness serves them all.
        if self._probe is None or self._probe.done():
            self._probe = asyncio.create_task(self._ask_witness())
        probe = self._probe
        await asyncio.wait([probe])
        return not probe.cancelled() and probe.result()

    async def _ask_witness(self) -> bool:
        witness = self._pool.make_connection()
        try:
            await witness.connect()
            await witness.send_command(*PROBE, check_health=False)
            await witness.read_response()
        except exceptions.RedisError:
            return False
        finally:
            await witness.disconnect(nowait=True)
        return True

    async def _trim(self) -> None:
        while self._has_spares():
            await asyncio.sleep(IDLE_SECONDS)
            for connection in self._take_unused():
                await connection.disconnect(nowait=True)

    async def _follow_master(self, connection: Any) -> None:
        if self._master_check_is_due():
            with contextlib.suppress(exceptions.RedisError):
                await self._pool.get_master_address()
        if self._has_left(connection):
            await connection.disconnect(nowait=True)

    async def _drop_idle(self) -> None:
        while self._idle:
            await self._take().disconnect(nowait=True)

    async def close(self) -> None:
        """End all that nobody waits for. A call that is still going on connects again."""
        await self._reads.close()
        tasks = [task for task, batch in self._senders.items() if all(each.reply.done() for each in batch)]
        if cancelled := [task for task in (*tasks, self._probe) if task and task.cancel()]:
            await asyncio.wait(cancelled)
        if self._trimmer:
            self._trimmer.cancel()
        while self._idle:
            await self._take().disconnect()
