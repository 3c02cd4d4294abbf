"""The asyncio client."""

from collections.abc import AsyncIterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any, Self

from celeriac._support.checks import check_id, check_text
from celeriac.attachments import Attachment
from celeriac.client import requests
from celeriac.errors import StateError
from celeriac.events import Event
from celeriac.messages import Message
from celeriac.results import Approval, Overview, PendingCall, Result, RunInfo, Status
from celeriac.store.async_connection import AsyncConnection
from celeriac.store.deployment import DeploymentOps
from celeriac.store.runs import RunOps, submit
from celeriac.store.search import Search, find
from celeriac.store.sessions import SessionOps
from celeriac.submission import History, Submission


class AsyncRun:
    """A handle on one job, from `AsyncClient.submit` or `AsyncClient.run`. It works like `Run`."""

    def __init__(self, redis: AsyncConnection, ops: RunOps, session_id: str | None = None) -> None:
        self._redis = redis
        self._ops = ops
        self._session_id = session_id
        self.id = ops.id

    @property
    def session_id(self) -> str:
        """The session that the run belongs to. Raises `StateError` on a handle that was made from an id."""
        if self._session_id is None:
            raise StateError("This handle was made from a run id: use (await run.info()).session_id")
        return self._session_id

    async def info(self) -> RunInfo:
        """The run as it stands: status, times, counts, usage, and what it waits for."""
        return await self._redis.run(self._ops.info())

    async def status(self) -> Status:
        """`queued`, `running`, `waiting`, `completed`, `failed` or `cancelled`."""
        return (await self.info()).status

    async def result(self, timeout: float | None = None) -> Result:
        """Wait until the run ends, with any status. Raises `TimeoutError` after `timeout` seconds."""
        return await self._redis.run(requests.Wait(self._ops, timeout, self._redis.has_connected).result())

    async def events(
        self, after: str | None = None, *, follow: bool = True, timeout: float | None = None
    ) -> AsyncIterator[Event]:
        """Yield the run's events from the start, or `after` an event's id, until it ends.

        Without `follow`, only those so far. Raises `TimeoutError` after `timeout` seconds in all.
        """
        feed = requests.EventFeed(self._ops, timeout, self._redis.has_connected, after, follow)
        while not feed.ended:
            for event in await self._redis.run(feed.next_page()):
                yield event

    async def cancel(self) -> bool:
        """End the run at once, with those that it delegated to. Returns False if it had ended already."""
        return await self._redis.run(self._ops.cancel())

    async def retry(self) -> None:
        """Resume a failed run from its last committed step. Raises `StateError` for any other run."""
        await self._redis.run(self._ops.retry())

    async def steer(self, text: str) -> None:
        """Add a user message before the next model call. Raises `StateError` if the run has ended."""
        await self._redis.run(self._ops.steer(check_text("message", text)))

    async def pending_approvals(self) -> list[Approval]:
        """The tool calls that wait for `approve` or `deny`, those of delegated runs included."""
        return await self._redis.run(self._ops.approvals())

    async def approve(self, execution_id: str, args: Mapping[str, Any] | None = None) -> None:
        """Let a call from `pending_approvals` run. Raises `NotFoundError` if it does not wait."""
        await self._redis.run(requests.approve(self._ops, execution_id, args))

    async def deny(self, execution_id: str, reason: str = "") -> None:
        """Refuse a call from `pending_approvals`. The model is told `reason`, and the run goes on."""
        await self._redis.run(requests.deny(self._ops, execution_id, reason))

    async def pending_calls(self) -> list[PendingCall]:
        """The tool calls that raised `Deferred` and wait for `resolve`, those of delegated runs included."""
        return await self._redis.run(self._ops.pending_calls())

    async def resolve(self, execution_id: str, value: Any = None, *, error: str | None = None) -> None:
        """Give a deferred call its result, once. That may be before its tool has returned.

        Args:
            execution_id: As `pending_calls` gives it, or the tool's `ToolContext`.
            value: What the model gets, as if the tool had returned it. It may hold attachments.
            error: In place of a value, why the work failed.

        Raises:
            NotFoundError: No such call is open: it was resolved or timed out, or its run has ended.
        """
        await self._redis.run(requests.resolve(self._ops, execution_id, value, error))


class AsyncSession:
    """A conversation that runs share, from `AsyncClient.session`. It works like `Session`."""

    def __init__(self, redis: AsyncConnection, ops: SessionOps) -> None:
        self._redis = redis
        self._ops = ops
        self.id = ops.id

    async def transcript(self) -> list[Message]:
        """Every message in order, whole, however much the context has been compacted."""
        return await self._redis.run(self._ops.transcript())

    async def context(self) -> list[Message]:
        """The messages that the model would get next, after its instructions."""
        return await self._redis.run(self._ops.context())

    async def summaries(self) -> list[str]:
        """The text of every summary, oldest first."""
        return await self._redis.run(self._ops.summaries())

    async def tool_output(self, execution_id: str) -> str:
        """The whole output of one tool call. Raises `NotFoundError` if the session has none by that id."""
        return await self._redis.run(requests.tool_output(self._ops, execution_id))

    async def delete(self) -> None:
        """Remove the session with its runs, events and delegated sessions. Unfinished runs are cancelled."""
        await self._redis.run(self._ops.delete())


class AsyncClient:
    """Submits and follows jobs from asyncio. It belongs to one event loop, and waiting holds no thread.

        async with AsyncClient() as client:
            run = await client.submit("clerk", "Do we have tents?")
            print((await run.result()).content)

    Its arguments and methods are those of `Client`.
    """

    def __init__(self, url: str | None = None, *, namespace: str | None = None) -> None:
        url, self._namespace = requests.locate(url, namespace)
        self._redis = AsyncConnection(url)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Close the connections. Runs go on."""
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
        deps: Mapping[str, Any] | None = None,
        metadata: Mapping[str, str] | None = None,
        instructions: str | None = None,
        priority: int = 0,
        fairness_key: str | None = None,
        countdown: float | timedelta | None = None,
        eta: datetime | str | None = None,
        attachments: Sequence[Attachment] | None = None,
    ) -> AsyncRun:
        """Enqueue a job. Once this returns, the run will reach a final status.

        `Client.submit` explains each argument and error.
        """
        job = Submission(
            agent_id,
            prompt,
            session_id,
            idempotency_key,
            history,
            limits,
            deps,
            metadata,
            instructions,
            priority,
            fairness_key,
            countdown,
            eta,
            attachments,
        )
        run_id, session_id = await self._redis.run(submit(self._namespace, job))
        return AsyncRun(self._redis, RunOps(self._namespace, run_id), session_id)

    async def summarize(self, agent_id: str, session_id: str, history: History | None = None) -> AsyncRun:
        """Start a run that only summarizes a session. See `Client.summarize`."""
        op = requests.summarize(self._namespace, agent_id, session_id, history)
        run_id, session_id = await self._redis.run(op)
        return AsyncRun(self._redis, RunOps(self._namespace, run_id), session_id)

    async def chat(
        self, agent_id: str, session_id: str, prompt: str, *, timeout: float | None = None
    ) -> Result:
        """Submit a prompt to a session, and wait. Raises `TimeoutError` after `timeout` seconds."""
        return await (await self.submit(agent_id, prompt, session_id=session_id)).result(timeout)

    def run(self, run_id: str) -> AsyncRun:
        """A handle on the run with this id. This does no I/O."""
        return AsyncRun(self._redis, RunOps(self._namespace, check_id("run id", run_id)))

    def session(self, session_id: str) -> AsyncSession:
        """A handle on the session with this id. This does no I/O."""
        ops = SessionOps(self._namespace, check_id("session id", session_id))
        return AsyncSession(self._redis, ops)

    async def runs(
        self,
        limit: int = 20,
        session_id: str | None = None,
        *,
        status: Status | None = None,
        agent_id: str | None = None,
        metadata: Mapping[str, str] | None = None,
        before: str | None = None,
    ) -> list[RunInfo]:
        """The newest runs, newest first.

        See `Client.runs`.
        """
        search = Search(limit, session_id, status, agent_id, metadata, before)
        return await self._redis.run(find(self._namespace, search))

    async def overview(self) -> Overview:
        """The deployment's workers, queues and running totals."""
        return await self._redis.run(DeploymentOps(self._namespace).overview())
