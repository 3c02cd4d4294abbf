"""Runs store operations against Redis on an event loop."""

import asyncio
import contextlib
from typing import Any

import redis.asyncio
from redis import exceptions

from celeriac.store.connection import (
    IDLE_SECONDS,
    PATIENCE_SECONDS,
    BaseConnection,
    blocks_for,
    worth_repeating,
)
from celeriac.store.scripts import Command, Op, T
from celeriac.store.silence import PROBE, SILENT


class AsyncConnection(BaseConnection):
    """Belongs to one event loop."""

    def __init__(self, url: str) -> None:
        super().__init__(url, redis.asyncio)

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
        connection = self._take()
        try:
            if self.address.sentinels and connection.is_connected:
                await self._follow_master(connection)
            while True:
                reused = connection.is_connected
                try:
                    if not reused:
                        await connection.connect()
                    await connection.send_command(*command, check_health=False)
                    watched = reused and self._networked
                    reply = await (self._read(connection, command) if watched else connection.read_response())
                except exceptions.RedisError as error:
                    await connection.disconnect(nowait=True)
                    if isinstance(error, exceptions.TimeoutError):
                        await self.close()
                    if not worth_repeating(error, reused):
                        raise
                else:
                    self._connected = True
                    return reply
        except asyncio.CancelledError:
            await connection.disconnect(nowait=True)
            raise
        finally:
            self._put_back(connection)
            if self._has_spares() and (self._trimmer is None or self._trimmer.done()):
                self._trimmer = asyncio.create_task(self._trim())

    async def _read(self, connection: Any, command: Command) -> Any:
        """The reply, unless the server answers a new connection and still not this one."""
        reading = asyncio.create_task(connection.read_response())
        try:
            await asyncio.wait([reading], timeout=PATIENCE_SECONDS + (blocks_for(command) or 0))
            if not reading.done() and await self._answers_anew():
                await asyncio.wait([reading], timeout=PATIENCE_SECONDS)
                if not reading.done():
                    await self.close()
                    raise exceptions.ConnectionError(SILENT)
            return await reading
        finally:
            if reading.cancel():
                await asyncio.wait([reading])

    async def _answers_anew(self) -> bool:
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

    async def close(self) -> None:
        if self._trimmer:
            self._trimmer.cancel()
        while self._idle:
            await self._take().disconnect()
