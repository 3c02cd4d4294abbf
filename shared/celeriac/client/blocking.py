"""The blocking client."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any, Self

from celeriac._support.checks import check_id, check_text
from celeriac.attachments import Attachment
from celeriac.client import requests
from celeriac.events import Event
from celeriac.messages import Message
from celeriac.results import Approval, Overview, PendingCall, Result, RunInfo, Status
from celeriac.store.connection import Connection
from celeriac.store.deployment import DeploymentOps
from celeriac.store.runs import RunOps, submit
from celeriac.store.search import Search, find
from celeriac.store.sessions import SessionOps
from celeriac.submission import History, Submission


class Run:
    """A handle on one job, from `Client.submit` or `Client.run`.

    It holds no state but its `id`, so any process can make one. Each method raises `NotFoundError` if no run has
    that id, or its session has been deleted.
    """

    def __init__(self, redis: Connection, ops: RunOps, session_id: str | None = None) -> None:
        self._redis = redis
        self._ops = ops
        self._session_id = session_id
        self.id = ops.id

    def __repr__(self) -> str:
        return f"Run({self.id!r})"

    @property
    def session_id(self) -> str:
        """The session that the run belongs to."""
        self._session_id = self._session_id or self.info().session_id
        return self._session_id

    def info(self) -> RunInfo:
        """The run as it stands: status, times, counts, usage, and what it waits for."""
        return self._redis.run(self._ops.info())

    def status(self) -> Status:
        """`queued`, `running`, `waiting`, `completed`, `failed` or `cancelled`."""
        return self.info().status

    def result(self, timeout: float | None = None) -> Result:
        """Wait until the run ends, through any outage of Redis.

        A run that failed or was cancelled gives a result too, so look at its `status`.

        Args:
            timeout: The most seconds to wait. None waits for as long as it takes.

        Raises:
            TimeoutError: The run has not ended in time. It goes on.
        """
        return self._redis.run(requests.Wait(self._ops, timeout, self._redis.has_connected).result())

    def events(
        self, after: str | None = None, *, follow: bool = True, timeout: float | None = None
    ) -> Iterator[Event]:
        """Yield the run's events in order, until it ends.

        Args:
            after: The `id` of the last event that you have. Default: start from the first.
            follow: False yields only the events so far.
            timeout: The most seconds to follow for, in all.

        Raises:
            TimeoutError: The run has not ended in time. It goes on.
        """
        feed = requests.EventFeed(self._ops, timeout, self._redis.has_connected, after, follow)
        while not feed.ended:
            yield from self._redis.run(feed.next_page())

    def cancel(self) -> bool:
        """End the run at once, with those that it delegated to. Returns False if it had ended already.

        Finished results stay, and the session takes new messages.
        """
        return self._redis.run(self._ops.cancel())

    def retry(self) -> None:
        """Resume a failed run from its last committed step, with a fresh time limit.

        Raises:
            StateError: The run has not failed, was delegated, or is not its session's latest.
        """
        self._redis.run(self._ops.retry())

    def steer(self, text: str) -> None:
        """Add a user message, which the model gets with its next call.

        Raises:
            StateError: The run has ended. Submit to its session instead.
        """
        self._redis.run(self._ops.steer(check_text("message", text)))

    def pending_approvals(self) -> list[Approval]:
        """The tool calls that wait for `approve` or `deny`, those of delegated runs included."""
        return self._redis.run(self._ops.approvals())

    def approve(self, execution_id: str, args: Mapping[str, Any] | None = None) -> None:
        """Let a waiting tool call run.

        Args:
            execution_id: As `pending_approvals` gives it.
            args: All of the arguments to run it with, in place of the model's. The model is told. If the
                tool refuses them, the call does not run and gives an error result.

        Raises:
            NotFoundError: No such call waits, perhaps because someone else has decided.
        """
        self._redis.run(requests.approve(self._ops, execution_id, args))

    def deny(self, execution_id: str, reason: str = "") -> None:
        """Refuse a waiting tool call. The run goes on.

        Args:
            execution_id: As `pending_approvals` gives it.
            reason: What the model is told.

        Raises:
            NotFoundError: No such call waits, perhaps because someone else has decided.
        """
        self._redis.run(requests.deny(self._ops, execution_id, reason))

    def pending_calls(self) -> list[PendingCall]:
        """The tool calls that raised `Deferred` and wait for `resolve`, those of delegated runs included."""
        return self._redis.run(self._ops.pending_calls())

    def resolve(self, execution_id: str, value: Any = None, *, error: str | None = None) -> None:
        """Give a deferred call its result, once. That may be before its tool has returned.

        Args:
            execution_id: As `pending_calls` gives it, or the tool's `ToolContext`.
            value: What the model gets, as if the tool had returned it. It may hold attachments.
            error: In place of a value, why the work failed.

        Raises:
            NotFoundError: No such call is open: it was resolved or timed out, or its run has ended.
        """
        self._redis.run(requests.resolve(self._ops, execution_id, value, error))


class Session:
    """A conversation that runs share, from `Client.session`. One that does not exist reads as empty."""

    def __init__(self, redis: Connection, ops: SessionOps) -> None:
        self._redis = redis
        self._ops = ops
        self.id = ops.id

    def __repr__(self) -> str:
        return f"Session({self.id!r})"

    def transcript(self) -> list[Message]:
        """Every message in order, whole, however much the context has been compacted."""
        return self._redis.run(self._ops.transcript())

    def context(self) -> list[Message]:
        """The messages that the model would get next, after its instructions."""
        return self._redis.run(self._ops.context())

    def summaries(self) -> list[str]:
        """The text of every summary, oldest first."""
        return self._redis.run(self._ops.summaries())

    def tool_output(self, execution_id: str) -> str:
        """The whole output of one tool call, even if the model saw only part of it.

        Args:
            execution_id: From the call's `tool_call` event, or its result in the transcript.

        Raises:
            NotFoundError: The session has no such output.
        """
        return self._redis.run(requests.tool_output(self._ops, execution_id))

    def delete(self) -> None:
        """Remove the session with its runs, events and delegated sessions. Unfinished runs are cancelled."""
        self._redis.run(self._ops.delete())


class Client:
    """Submits and follows jobs. It needs only Redis, and threads can share it.

        with Client() as client:
            print(client.submit("clerk", "Do we have tents?").result().content)

    It connects on first use. While Redis is down or full, calls raise `StoreUnavailableError`.

    Args:
        url: Redis's URL. Default: `CELERIAC_REDIS_URL`, or else the embedded server of `celeriac up`.
        namespace: The deployment's. Default: `CELERIAC_NAMESPACE`, or else `celeriac`.

    Raises:
        ConfigError: The URL is not valid, or there is none to use.
    """

    def __init__(self, url: str | None = None, *, namespace: str | None = None) -> None:
        url, self._namespace = requests.locate(url, namespace)
        self._redis = Connection(url)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections. Runs go on."""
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
        deps: Mapping[str, Any] | None = None,
        metadata: Mapping[str, str] | None = None,
        instructions: str | None = None,
        priority: int = 0,
        fairness_key: str | None = None,
        countdown: float | timedelta | None = None,
        eta: datetime | str | None = None,
        attachments: Sequence[Attachment] | None = None,
    ) -> Run:
        """Enqueue a job. Once this returns, the run will reach a final status.

        Args:
            agent_id: The `id` of an agent that the workers have.
            prompt: The user's message.
            session_id: The conversation to continue or start. Its runs take turns, in order. Default: a new one.
            idempotency_key: A later submission with this key returns the first run, and starts nothing.
            history: Messages that start a new session, in OpenAI's, Anthropic's, LangChain's or Ollama's format.
            limits: Any of the agent's `limits`, such as `{"max_tool_calls": 5}`. They can only be lowered.
            deps: A JSON object for the run's tools, as `ToolContext.deps`. It may hold secrets: no model,
                event, log or export gets it. Delegated runs inherit it.
            metadata: Up to 16 short strings by key, which come back with the run and which `runs` can find.
            instructions: Added after the agent's, for this run only.
            priority: Of the runs that wait to start, a higher one starts first.
            fairness_key: Waiting runs of equal priority start in turn across keys. Default: the agent's id.
            countdown: Start no sooner than this many seconds from now.
            eta: Start no sooner than this moment. With no time zone it is in UTC, as in Celery.
            attachments: Images and PDFs that go with the prompt: up to 20, of 10 MiB each and 12 MiB in all.

        Raises:
            InputError: An argument was refused, or no running worker has the agent. Nothing was stored.
            StateError: `history` was given for a session that exists.
            StoreUnavailableError: The run may or may not exist. Submit again with the same `idempotency_key`.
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
        run_id, session_id = self._redis.run(submit(self._namespace, job))
        return Run(self._redis, RunOps(self._namespace, run_id), session_id)

    def summarize(self, agent_id: str, session_id: str, history: History | None = None) -> Run:
        """Start a run that only summarizes a session, after the runs that it already has.

        The summary covers the whole conversation, and replaces all but the recent turns in the context.
        The result's `content` is the summary. If the run fails, the context stays as it was.

        Args:
            agent_id: The agent whose summary model and context settings are used.
            session_id: The session to summarize.
            history: Messages to start a new session with, as for `submit`.

        Raises:
            InputError: An argument is not valid, or no worker has the agent.
            NotFoundError: No session has that id, and there is no history.
            StateError: A history was given for a session that exists.
        """
        op = requests.summarize(self._namespace, agent_id, session_id, history)
        run_id, session_id = self._redis.run(op)
        return Run(self._redis, RunOps(self._namespace, run_id), session_id)

    def chat(self, agent_id: str, session_id: str, prompt: str, *, timeout: float | None = None) -> Result:
        """Submit a prompt to a session, and wait for the result.

        Raises:
            TimeoutError: The run has not ended within `timeout` seconds. It goes on.
        """
        return self.submit(agent_id, prompt, session_id=session_id).result(timeout)

    def run(self, run_id: str) -> Run:
        """A handle on the run with this id. This does no I/O."""
        return Run(self._redis, RunOps(self._namespace, check_id("run id", run_id)))

    def session(self, session_id: str) -> Session:
        """A handle on the session with this id. This does no I/O."""
        return Session(self._redis, SessionOps(self._namespace, check_id("session id", session_id)))

    def runs(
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

        Args:
            limit: How many, up to 100,000.
            session_id: Only this session's.
            status: Only those with this status.
            agent_id: Only this agent's.
            metadata: Only those that have each of these pairs.
            before: Only those older than the run with this id. Give the last id of a page to get the next.
        """
        search = Search(limit, session_id, status, agent_id, metadata, before)
        return self._redis.run(find(self._namespace, search))

    def overview(self) -> Overview:
        """The deployment's workers, queues and running totals."""
        return self._redis.run(DeploymentOps(self._namespace).overview())
