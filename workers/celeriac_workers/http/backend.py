"""The server's client of the deployment."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from celeriac import AsyncClient, RunInfo
from celeriac._support.recent import Recent
from celeriac.errors import StoreUnavailableError
from celeriac.store.runs import RunOps
from celeriac.store.serving import Note, ServingOps
from celeriac_workers.http.errors import Json

T = TypeVar("T")

_RECONNECT_SECONDS = 0.5
_MOST_BOOKMARKS = 10_000
_BOOKMARK_SECONDS = 3600


@dataclass(frozen=True, slots=True)
class Bookmark:
    """How far a poll has read. It only saves work: a replica that has none gives the same answer."""

    response: Json
    """In progress, and so the same until it ends."""
    cursors: dict[str, str | None]
    """The last event that was read of each run that had not ended."""


class Backend(AsyncClient):
    """An `AsyncClient` with the few more operations that serving needs."""

    def __init__(self, url: str | None, *, namespace: str | None) -> None:
        super().__init__(url, namespace=namespace)
        self.bookmarks = Recent[Bookmark](10 * _MOST_BOOKMARKS, _MOST_BOOKMARKS, _BOOKMARK_SECONDS)

    @property
    def _serving(self) -> ServingOps:
        return ServingOps(self._namespace)

    async def agents(self) -> list[str]:
        """The ids of the agents that workers have."""
        return await self._redis.run(self._serving.agents())

    async def is_key_taken(self, idempotency_key: str | None) -> bool:
        """Whether a request with this key repeats an earlier one."""
        return bool(idempotency_key and await self._redis.run(self._serving.is_key_taken(idempotency_key)))

    async def keep_note(self, run_id: str, name: Note, value: Any) -> Any:
        """Store this for whichever replica is asked about the run. The first one stays, and is returned."""
        return await self._redis.run(self._serving.keep_note(run_id, name, value))

    async def note(self, run: RunInfo, name: Note | Literal["instructions"]) -> Any:
        """What `keep_note` stored, or the run's instructions. None if there is nothing."""
        return await self._redis.run(self._serving.note(run.session_id, run.id, name))

    async def limits_of(self, run_id: str) -> dict[str, float]:
        """Those that the run was submitted with."""
        return (await self._redis.run(RunOps(self._namespace, run_id).standing())).run.limits or {}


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
