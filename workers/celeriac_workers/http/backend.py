"""The server's client of the deployment."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from celeriac import AsyncClient, RunInfo
from celeriac.errors import StoreUnavailableError
from celeriac.store.serving import ServingOps
from celeriac_workers.http.errors import Json

T = TypeVar("T")

_RECONNECT_SECONDS = 0.5


class Backend(AsyncClient):
    """An `AsyncClient` with the few more operations that serving needs."""

    @property
    def _serving(self) -> ServingOps:
        return ServingOps(self._namespace)

    async def agents(self) -> list[str]:
        """The ids of the agents that workers have."""
        return await self._redis.run(self._serving.agents())

    async def is_key_taken(self, idempotency_key: str | None) -> bool:
        """Whether a request with this key repeats an earlier one."""
        return bool(idempotency_key and await self._redis.run(self._serving.is_key_taken(idempotency_key)))

    async def keep_format(self, run_id: str, schema: Json) -> None:
        """Store the schema that the run's answer must fit, for whichever replica is asked about it."""
        await self._redis.run(self._serving.keep_format(run_id, schema))

    async def format_of(self, run: RunInfo) -> Json | None:
        """What `keep_format` stored, if anything."""
        return await self._redis.run(self._serving.format_of(run.session_id, run.id))


class Backends:
    """A `Backend` for each event loop, made on first use and closed with the loop.

    A mounted app gets no lifespan events, so those cannot do it.
    """

    def __init__(self, url: str | None, namespace: str | None) -> None:
        self._url = url
        self._namespace = namespace
        self._open: dict[asyncio.AbstractEventLoop, tuple[Backend, asyncio.Task[None]]] = {}

    def current(self) -> Backend:
        """The running loop's."""
        loop = asyncio.get_running_loop()
        if loop not in self._open:
            backend = Backend(self._url, namespace=self._namespace)
            self._open[loop] = backend, loop.create_task(self._close_at_end(loop, backend))
        return self._open[loop][0]

    async def _close_at_end(self, loop: asyncio.AbstractEventLoop, backend: Backend) -> None:
        try:
            await loop.create_future()  # A loop that ends cancels its tasks.
        finally:
            del self._open[loop]
            await backend.close()


async def patiently(read: Callable[[], Awaitable[T]]) -> T:
    """Read through an outage of Redis, as following a run does."""
    while True:
        try:
            return await read()
        except StoreUnavailableError:
            await asyncio.sleep(_RECONNECT_SECONDS)
