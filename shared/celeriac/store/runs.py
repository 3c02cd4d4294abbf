"""Submitting, reading and controlling runs."""

from dataclasses import dataclass, replace
from typing import Any, Self

from celeriac._support.bounds import MAX_DEPLOY_SECONDS
from celeriac._support.codec import build, decode_message, dumps, encode_message, loads
from celeriac.messages import Message, ToolCall
from celeriac.results import FINAL_STATUSES, Approval, Result, RunInfo
from celeriac.store import ids
from celeriac.store.events import EventPage
from celeriac.store.records import RunRecord
from celeriac.store.scripts import Op, milliseconds, pairs, script
from celeriac.submission import Submission


def submit(namespace: str, job: Submission) -> Op[tuple[str, str]]:
    """Create a run. Returns its id and its session's; with no session id, the run's serves as one."""
    run_id = ids.new_id()
    history = [encode_message(_placed(message, run_id, seq)) for seq, message in enumerate(job.messages)]
    created = yield from script(
        "client/submit",
        namespace,
        run=run_id,
        session=ids.escape(job.session_id or run_id),
        agent=job.agent_id,
        prompt=encode_message(Message("user", job.prompt, run_id=run_id)),
        idempotency=job.idempotency_key and ids.escape(job.idempotency_key),
        history=history or None,
        limits=job.limits or None,
        patience=milliseconds(MAX_DEPLOY_SECONDS),
    )
    reply = pairs(created)
    return reply["run"].decode(), ids.unescape(reply["session"].decode())


def _placed(message: Message, run_id: str, seq: int) -> Message:
    """The message with the execution ids that its position gives it. Results follow their call, in order."""
    if message.role == "tool":
        return replace(message, execution_id=ids.execution_id(run_id, seq))
    return with_execution_ids(message, run_id, seq)


def with_execution_ids(message: Message, run_id: str, seq: int) -> Message:
    """The message at position `seq`, with each call named after the position of its result."""
    calls = tuple(
        ToolCall(call.id, call.name, call.arguments, ids.execution_id(run_id, at), call.malformed, call.extra)
        for at, call in enumerate(message.tool_calls, seq + 1)
    )
    return replace(message, tool_calls=calls) if calls else message


@dataclass(frozen=True, slots=True)
class _Standing:
    """How a run stands."""

    run: RunRecord
    waiting_for: str | None
    wake: int | None
    """When its first timer ends."""
    answer: bytes | None

    @classmethod
    def decode(cls, reply: dict[str, Any]) -> Self:
        reason = reply.get("waiting_for")
        run = RunRecord.decode(loads(reply["run"]))
        return cls(run, reason and reason.decode(), reply.get("wake"), reply.get("answer"))

    def info(self) -> RunInfo:
        run = self.run
        return RunInfo(
            id=run.id,
            agent_id=run.agent,
            session_id=ids.unescape(run.session),
            status="waiting" if self.waiting_for else run.status,
            created_at=run.created / 1000,
            started_at=_seconds(run.started),
            finished_at=_seconds(run.finished),
            turns=run.turns,
            tool_calls=run.tool_calls,
            usage=run.usage,
            error=loads(run.error or "null"),
            parent_id=run.parent,
            waiting_for=self.waiting_for,
            retry_at=_seconds(self.wake),
        )


def _seconds(milliseconds: int | None) -> float | None:
    return None if milliseconds is None else milliseconds / 1000


def _read_runs(
    namespace: str,
    *,
    run: str | None = None,
    session: str | None = None,
    count: int = 1,
    answer: bool = False,
) -> Op[list[_Standing]]:
    found = yield from script(
        "client/read_runs",
        namespace,
        run=run and ids.escape(run),
        session=None if session is None else ids.escape(session),
        count=count,
        answer=answer,
    )
    return [_Standing.decode(pairs(each)) for each in found]


def newest(namespace: str, count: int, session_id: str | None) -> Op[list[RunInfo]]:
    """The newest runs of a session, or of the deployment."""
    found = yield from _read_runs(namespace, count=count, session=session_id)
    return [standing.info() for standing in found]


@dataclass(frozen=True, slots=True)
class RunOps:
    """Operations on one run. Each raises `NotFoundError` if there is no such run."""

    namespace: str
    id: str

    def _script(self, name: str, **values: Any) -> Op[Any]:
        return script(name, self.namespace, run=ids.escape(self.id), **values)

    def info(self) -> Op[RunInfo]:
        """The run as it stands."""
        [standing] = yield from _read_runs(self.namespace, run=self.id)
        return standing.info()

    def result(self) -> Op[tuple[RunInfo, Result | None]]:
        """The run as it stands, and its result if it has ended."""
        [standing] = yield from _read_runs(self.namespace, run=self.id, answer=True)
        info = standing.info()
        if info.status not in FINAL_STATUSES:
            return info, None
        return info, Result(
            run_id=info.id,
            session_id=info.session_id,
            status=info.status,
            content=decode_message(standing.answer).text if standing.answer else "",
            error=info.error,
            tool_calls=info.tool_calls,
            usage=info.usage,
            output=loads(standing.run.output or "null"),
        )

    def events(self, after: str | None) -> Op[EventPage]:
        """A page of events, from the start or after an event's id."""
        reply = yield from self._script("client/read_events", after=after)
        return EventPage.decode(self.id, pairs(reply))

    def wait_for_event(self, session_id: str, cursor: str, seconds: float) -> Op[None]:
        """Return once the session has an event after `cursor`, or after `seconds`."""
        yield from self._wait(session_id, "events", cursor, seconds)

    def wait_for_end(self, session_id: str, seconds: float) -> Op[None]:
        """Return once the run has ended, or after `seconds`."""
        yield from self._wait(session_id, f"done:{self.id}", "0-0", seconds)

    def _wait(self, session_id: str, stream: str, cursor: str, seconds: float) -> Op[None]:
        key = f"{self.namespace}:{{{ids.escape(session_id)}}}:{stream}"
        yield (b"XREAD", b"COUNT", 1, b"BLOCK", max(1, int(seconds * 1000)), b"STREAMS", key, cursor)

    def approvals(self) -> Op[list[Approval]]:
        """The calls of the run and its delegates that wait for a decision."""
        approvals = []
        for reply in map(pairs, (yield from self._script("client/read_approvals"))):
            call = build(ToolCall, loads(reply["call"]))
            approvals.append(Approval(call.execution_id, reply["run"].decode(), call.name, call.arguments))
        return approvals

    # The nonce lets a script recognise a request that is sent again after a dropped connection.

    def cancel(self) -> Op[bool]:
        """End the run. False if it had ended already."""
        return bool((yield from self._script("client/cancel", nonce=ids.new_id())))

    def retry(self) -> Op[None]:
        """Resume a failed run."""
        yield from self._script("client/retry", nonce=ids.new_id())

    def steer(self, text: str) -> Op[None]:
        """Leave a user message for the next turn."""
        message = encode_message(Message("user", text, run_id=self.id))
        yield from self._script("client/steer", nonce=ids.new_id(), message=message)

    def decide(self, execution_id: str, *, approved: bool, reason: str = "") -> Op[None]:
        """Let a parked call run, or answer it with a denial."""
        denial = "Error: this call was denied and did not run." + (f" Reason: {reason}" if reason else "")
        yield from self._script(
            "client/decide",
            nonce=ids.new_id(),
            step=ids.escape(execution_id),
            event=dumps({"execution_id": execution_id, "approved": approved, "reason": reason}),
            denial=None if approved else dumps(denial),
        )
