"""One request in progress: waiting on its behalf, and streaming to it, until its client leaves or the server stops."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine
from contextlib import aclosing, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from celeriac._support.codec import dumps
from celeriac.errors import CeleriacError
from celeriac_workers.http.backend import Backend
from celeriac_workers.http.errors import ApiError, Json, explain

T = TypeVar("T")

KEEP_ALIVE_SECONDS = 10.0
GRACE_SECONDS = 5.0
"""How long a request that cannot be resumed may go on once the server is stopping."""

_CLIENT_LEFT = 499


class Stop:
    """Tells the open requests that the server is stopping."""

    def __init__(self) -> None:
        self._has_begun = False
        self._waiting: set[asyncio.Future[None]] = set()

    def begin(self) -> None:
        """Call this on the event loop that serves."""
        self._has_begun = True
        for waiter in self._waiting:
            if not waiter.done():
                waiter.set_result(None)

    async def wait(self, grace: float) -> None:
        """Return `grace` seconds after the stop has begun."""
        # An `asyncio.Event` would tie the app to one loop.
        if not self._has_begun:
            self._waiting.add(waiter := asyncio.get_running_loop().create_future())
            try:
                await waiter
            finally:
                self._waiting.remove(waiter)
        await asyncio.sleep(grace)


@dataclass(slots=True)
class Exchange:
    """What a handler is given."""

    request: Request
    backend: Backend
    stop: Stop
    is_resumable: bool = False
    """Whether the client can take it up on another replica, so that a stop need not wait for it."""
    on_leave: Callable[[], Awaitable[object]] | None = None
    """Called if the client closes its connection while it is waited for."""

    @property
    def idempotency_key(self) -> str | None:
        """The request's header."""
        return self.request.headers.get("Idempotency-Key") or None

    async def attend(self, work: Coroutine[Any, Any, T]) -> T:
        """The result of `work`. If the client leaves or the server stops first, `ApiError`."""
        working = asyncio.create_task(work)
        leaving = asyncio.create_task(self._until_client_leaves())
        stopping = asyncio.create_task(self.stop.wait(0 if self.is_resumable else GRACE_SECONDS))
        tasks = (working, leaving, stopping)
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        if working in done:
            return working.result()
        if leaving not in done:
            raise ApiError(503, "The server is stopping. Try again", code="server_stopping")
        if self.on_leave:
            with suppress(CeleriacError):
                await self.on_leave()
        raise ApiError(_CLIENT_LEFT, "The client closed the connection")

    async def _until_client_leaves(self) -> None:
        while (await self.request.receive())["type"] != "http.disconnect":
            pass


def frame(data: Json, event: str | None = None) -> bytes:
    """One server-sent event."""
    return (f"event: {event}\n".encode() if event else b"") + b"data: " + dumps(data) + b"\n\n"


class EventStream(Response):
    """Sends `frames`, and a comment whenever they pause. An error ends it with the frame from `failure`."""

    media_type = "text/event-stream"

    def __init__(
        self, exchange: Exchange, frames: AsyncGenerator[bytes], failure: Callable[[ApiError], bytes]
    ) -> None:
        self._exchange = exchange
        self._frames = frames
        self._failure = failure
        self._is_idle = True
        self.status_code = 200
        self.background = None
        self.init_headers({"Cache-Control": "no-store", "X-Accel-Buffering": "no"})

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def write(data: bytes, *, more: bool = True) -> None:
            with suppress(OSError):  # The client has left, which `attend` is about to notice.
                await send({"type": "http.response.body", "body": data, "more_body": more})

        await send({"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers})
        keeping_alive = asyncio.create_task(self._keep_alive(write))
        last = b""
        try:
            await self._exchange.attend(self._relay(write))
        except Exception as error:
            last = self._failure(explain(error))
        finally:
            keeping_alive.cancel()
        await write(last, more=False)

    async def _relay(self, write: Callable[[bytes], Awaitable[None]]) -> None:
        async with aclosing(self._frames) as frames:
            async for data in frames:
                self._is_idle = False
                await write(data)

    async def _keep_alive(self, write: Callable[[bytes], Awaitable[None]]) -> None:
        while True:
            await asyncio.sleep(KEEP_ALIVE_SECONDS / 2)
            if self._is_idle:
                await write(b": keep-alive\n\n")
            self._is_idle = not self._is_idle
