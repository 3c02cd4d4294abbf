"""The blocking client."""

from collections.abc import Iterator, Mapping
from typing import Self

from celeriac._support.checks import check_id, check_text
from celeriac.client import requests
from celeriac.events import Event
from celeriac.messages import Message
from celeriac.results import Approval, Overview, Result, RunInfo, Status
from celeriac.store.connection import Connection
from celeriac.store.deployment import DeploymentOps
from celeriac.store.runs import RunOps, submit
from celeriac.store.sessions import SessionOps
from celeriac.submission import History, Submission


class Run:
    """A handle on one job. It holds no state, so any process can make one from the id."""

    def __init__(self, redis: Connection, ops: RunOps, session_id: str | None = None) -> None:
        self._redis = redis
        self._ops = ops
        self._session_id = session_id
        self.id = ops.id

    def __repr__(self) -> str:
        return f"Run({self.id!r})"

    @property
    def session_id(self) -> str:
        self._session_id = self._session_id or self.info().session_id
        return self._session_id

    def info(self) -> RunInfo:
        return self._redis.run(self._ops.info())

    def status(self) -> Status:
        return self.info().status

    def result(self, timeout: float | None = None) -> Result:
        """Wait for any final status. Raises `TimeoutError` if the run has not ended in time."""
        return self._redis.run(requests.Wait(self._ops, timeout, self._redis.has_connected).result())

    def events(
        self, after: str | None = None, *, follow: bool = True, timeout: float | None = None
    ) -> Iterator[Event]:
        """Events from the start, or after an event's id, until the run ends; without `follow`, those so far."""
        feed = requests.EventFeed(self._ops, timeout, self._redis.has_connected, after, follow)
        while not feed.ended:
            yield from self._redis.run(feed.next_page())

    def cancel(self) -> bool:
        """End the run and those that it delegated to. False if it had ended already."""
        return self._redis.run(self._ops.cancel())

    def retry(self) -> None:
        """Resume a failed run from its last committed step."""
        self._redis.run(self._ops.retry())

    def steer(self, text: str) -> None:
        """Add a user message before the next model call."""
        self._redis.run(self._ops.steer(check_text("message", text)))

    def pending_approvals(self) -> list[Approval]:
        """The calls that wait for a decision, those of delegated runs included."""
        return self._redis.run(self._ops.approvals())

    def approve(self, execution_id: str) -> None:
        self._redis.run(requests.decide(self._ops, execution_id, approved=True))

    def deny(self, execution_id: str, reason: str = "") -> None:
        """Refuse a call. The model is told the reason."""
        self._redis.run(requests.decide(self._ops, execution_id, approved=False, reason=reason))


class Session:
    """A conversation that runs share. One that does not exist reads as empty."""

    def __init__(self, redis: Connection, ops: SessionOps) -> None:
        self._redis = redis
        self._ops = ops
        self.id = ops.id

    def __repr__(self) -> str:
        return f"Session({self.id!r})"

    def transcript(self) -> list[Message]:
        """Every message, with the originals intact."""
        return self._redis.run(self._ops.transcript())

    def context(self) -> list[Message]:
        """The messages that the model would get next, after its instructions."""
        return self._redis.run(self._ops.context())

    def summaries(self) -> list[str]:
        """Every summary, oldest first."""
        return self._redis.run(self._ops.summaries())

    def tool_output(self, execution_id: str) -> str:
        return self._redis.run(requests.tool_output(self._ops, execution_id))

    def delete(self) -> None:
        """Remove the session with its runs, events and delegated sessions. Unfinished runs are cancelled."""
        self._redis.run(self._ops.delete())


class Client:
    """Submits and follows jobs. It needs only Redis, and threads can share it."""

    def __init__(self, url: str | None = None, *, namespace: str | None = None) -> None:
        url, self._namespace = requests.locate(url, namespace)
        self._redis = Connection(url)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._redis.close()

    def submit(
        self,
        agent_id: str,
        prompt: str,
        *,
        session_id: str | None = None,
        idempotency_key: str | None = None,
        history: History | None = None,
        limits: Mapping[str, float] | None = None,
    ) -> Run:
        """Enqueue a job. Once this returns, the run will reach a final status."""
        job = Submission(agent_id, prompt, session_id, idempotency_key, history, limits)
        run_id, session_id = self._redis.run(submit(self._namespace, job))
        return Run(self._redis, RunOps(self._namespace, run_id), session_id)

    def chat(self, agent_id: str, session_id: str, prompt: str, *, timeout: float | None = None) -> Result:
        """Submit to a session and wait."""
        return self.submit(agent_id, prompt, session_id=session_id).result(timeout)

    def run(self, run_id: str) -> Run:
        return Run(self._redis, RunOps(self._namespace, check_id("run id", run_id)))

    def session(self, session_id: str) -> Session:
        return Session(self._redis, SessionOps(self._namespace, check_id("session id", session_id)))

    def runs(self, limit: int = 20, session_id: str | None = None) -> list[RunInfo]:
        """The newest runs, newest first."""
        return self._redis.run(requests.newest_runs(self._namespace, limit, session_id))

    def overview(self) -> Overview:
        """Workers, queues and running totals."""
        return self._redis.run(DeploymentOps(self._namespace).overview())
