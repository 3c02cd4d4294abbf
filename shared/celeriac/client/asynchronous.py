"""The asyncio client. Each method is described on its blocking counterpart."""

from collections.abc import AsyncIterator, Mapping
from typing import Self

from celeriac._support.checks import check_id, check_text
from celeriac.client import requests
from celeriac.errors import StateError
from celeriac.events import Event
from celeriac.messages import Message
from celeriac.results import Approval, Overview, Result, RunInfo, Status
from celeriac.store.connection import AsyncConnection
from celeriac.store.deployment import DeploymentOps
from celeriac.store.runs import RunOps, submit
from celeriac.store.sessions import SessionOps
from celeriac.submission import History, Submission


class AsyncRun:
    """Like `Run`."""

    def __init__(self, redis: AsyncConnection, ops: RunOps, session_id: str | None = None) -> None:
        self._redis = redis
        self._ops = ops
        self._session_id = session_id
        self.id = ops.id

    @property
    def session_id(self) -> str:
        if self._session_id is None:
            raise StateError("This handle was made from a run id: use (await run.info()).session_id")
        return self._session_id

    async def info(self) -> RunInfo:
        return await self._redis.run(self._ops.info())

    async def status(self) -> Status:
        return (await self.info()).status

    async def result(self, timeout: float | None = None) -> Result:
        return await self._redis.run(requests.Wait(self._ops, timeout, self._redis.has_connected).result())

    async def events(
        self, after: str | None = None, *, follow: bool = True, timeout: float | None = None
    ) -> AsyncIterator[Event]:
        feed = requests.EventFeed(self._ops, timeout, self._redis.has_connected, after, follow)
        while not feed.ended:
            for event in await self._redis.run(feed.next_page()):
                yield event

    async def cancel(self) -> bool:
        return await self._redis.run(self._ops.cancel())

    async def retry(self) -> None:
        await self._redis.run(self._ops.retry())

    async def steer(self, text: str) -> None:
        await self._redis.run(self._ops.steer(check_text("message", text)))

    async def pending_approvals(self) -> list[Approval]:
        return await self._redis.run(self._ops.approvals())

    async def approve(self, execution_id: str) -> None:
        await self._redis.run(requests.decide(self._ops, execution_id, approved=True))

    async def deny(self, execution_id: str, reason: str = "") -> None:
        await self._redis.run(requests.decide(self._ops, execution_id, approved=False, reason=reason))


class AsyncSession:
    """Like `Session`."""

    def __init__(self, redis: AsyncConnection, ops: SessionOps) -> None:
        self._redis = redis
        self._ops = ops
        self.id = ops.id

    async def transcript(self) -> list[Message]:
        return await self._redis.run(self._ops.transcript())

    async def context(self) -> list[Message]:
        return await self._redis.run(self._ops.context())

    async def summaries(self) -> list[str]:
        return await self._redis.run(self._ops.summaries())

    async def tool_output(self, execution_id: str) -> str:
        return await self._redis.run(requests.tool_output(self._ops, execution_id))

    async def delete(self) -> None:
        await self._redis.run(self._ops.delete())


class AsyncClient:
    """Like `Client`, for one event loop. Waiting holds no thread."""

    def __init__(self, url: str | None = None, *, namespace: str | None = None) -> None:
        url, self._namespace = requests.locate(url, namespace)
        self._redis = AsyncConnection(url)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._redis.close()

    async def submit(
        self,
        agent_id: str,
        prompt: str,
        *,
        session_id: str | None = None,
        idempotency_key: str | None = None,
        history: History | None = None,
        limits: Mapping[str, float] | None = None,
    ) -> AsyncRun:
        job = Submission(agent_id, prompt, session_id, idempotency_key, history, limits)
        run_id, session_id = await self._redis.run(submit(self._namespace, job))
        return AsyncRun(self._redis, RunOps(self._namespace, run_id), session_id)

    async def chat(
        self, agent_id: str, session_id: str, prompt: str, *, timeout: float | None = None
    ) -> Result:
        return await (await self.submit(agent_id, prompt, session_id=session_id)).result(timeout)

    def run(self, run_id: str) -> AsyncRun:
        return AsyncRun(self._redis, RunOps(self._namespace, check_id("run id", run_id)))

    def session(self, session_id: str) -> AsyncSession:
        ops = SessionOps(self._namespace, check_id("session id", session_id))
        return AsyncSession(self._redis, ops)

    async def runs(self, limit: int = 20, session_id: str | None = None) -> list[RunInfo]:
        return await self._redis.run(requests.newest_runs(self._namespace, limit, session_id))

    async def overview(self) -> Overview:
        return await self._redis.run(DeploymentOps(self._namespace).overview())
