"""Submitting, reading and controlling runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from celeriac._support.codec import decode_message, dumps, encode_message, loads
from celeriac.events import Event
from celeriac.messages import Message, ToolCall, Usage
from celeriac.results import FINAL_STATUSES, Approval, Result, RunInfo
from celeriac.store import ids
from celeriac.store.events import decode_events
from celeriac.store.scripts import Op, script


@dataclass(frozen=True, slots=True)
class EventPage:
    events: list[Event]
    cursor: str
    caught_up: bool
    run_ended: bool


def submit(
    namespace: str,
    agent_id: str,
    prompt: str,
    session_id: str | None = None,
    idempotency_key: str | None = None,
    history: Sequence[Message] = (),
    limits: Mapping[str, float] | None = None,
) -> Op[tuple[str, str]]:
    """Returns the ids of the run and its session. With no session id, the run's id serves as one."""
    run_id = ids.new_id()
    run, session = yield from script(
        "submit",
        namespace,
        run=run_id,
        session=ids.escape(session_id or run_id),
        agent=agent_id,
        prompt=encode_message(Message("user", prompt, run_id=run_id)),
        idempotency=idempotency_key and ids.escape(idempotency_key),
        history=[encode_message(_placed(m, run_id, seq)) for seq, m in enumerate(history)] or None,
        limits=limits or None,
    )
    return run.decode(), ids.unescape(session.decode())


def _placed(message: Message, run_id: str, seq: int) -> Message:
    """The message with the execution ids that its position gives it. Results follow their call, in order."""
    if message.role == "tool":
        return replace(message, execution_id=ids.execution_id(run_id, seq))
    return with_execution_ids(message, run_id, seq)


def with_execution_ids(message: Message, run_id: str, seq: int) -> Message:
    calls = tuple(
        ToolCall(call.id, call.name, call.arguments, ids.execution_id(run_id, at), call.malformed, call.extra)
        for at, call in enumerate(message.tool_calls, seq + 1)
    )
    return replace(message, tool_calls=calls) if calls else message


def newest(namespace: str, count: int, session_id: str | None) -> Op[list[RunInfo]]:
    session = None if session_id is None else ids.escape(session_id)
    found = yield from script("read_runs", namespace, count=count, session=session)
    return [_info(**loads(record)) for record, _ in found]


def _info(run: dict[str, Any], wait: dict[str, Any]) -> RunInfo:
    def seconds(milliseconds: int | None) -> float | None:
        return None if milliseconds is None else milliseconds / 1000

    return RunInfo(
        id=run["id"],
        agent_id=run["agent"],
        session_id=ids.unescape(run["session"]),
        status="waiting" if "reason" in wait else run["status"],
        created_at=run["created"] / 1000,
        started_at=seconds(run.get("started")),
        finished_at=seconds(run.get("finished")),
        turns=run["turns"],
        tool_calls=run["tool_calls"],
        usage=Usage(**run["usage"]),
        error=loads(run.get("error", "null")),
        parent_id=run.get("parent"),
        waiting_for=wait.get("reason"),
        retry_at=seconds(wait.get("wake")),
    )


@dataclass(frozen=True, slots=True)
class RunOps:
    namespace: str
    id: str

    def _script(self, name: str, **values: Any) -> Op[Any]:
        return script(name, self.namespace, run=ids.escape(self.id), **values)

    def info(self) -> Op[RunInfo]:
        [(record, _)] = yield from self._script("read_runs")
        return _info(**loads(record))

    def result(self) -> Op[tuple[RunInfo, Result | None]]:
        [(record, answer)] = yield from self._script("read_runs", answer=True)
        fields = loads(record)
        info = _info(**fields)
        if info.status not in FINAL_STATUSES:
            return info, None
        content = decode_message(answer).text if answer else ""
        output = loads(fields["run"].get("output", "null"))
        return info, Result(
            info.id, info.session_id, info.status, content, info.error, info.tool_calls, info.usage, output
        )

    def events(self, after: str | None) -> Op[EventPage]:
        entries, referred, cursor, caught_up, ended = yield from self._script("read_events", after=after)
        return EventPage(
            decode_events(self.id, entries, referred), cursor.decode(), bool(caught_up), bool(ended)
        )

    def wait_for_event(self, session_id: str, cursor: str, seconds: float) -> Op[None]:
        yield from self._wait(session_id, "events", cursor, seconds)

    def wait_for_end(self, session_id: str, seconds: float) -> Op[None]:
        yield from self._wait(session_id, f"done:{self.id}", "0-0", seconds)

    def _wait(self, session_id: str, stream: str, cursor: str, seconds: float) -> Op[None]:
        key = f"{self.namespace}:{{{ids.escape(session_id)}}}:{stream}"
        yield (b"XREAD", b"COUNT", 1, b"BLOCK", max(1, int(seconds * 1000)), b"STREAMS", key, cursor)

    def approvals(self) -> Op[list[Approval]]:
        found = yield from self._script("read_approvals")
        calls = [(run.decode(), ToolCall(**loads(call))) for run, call in found]
        return [Approval(call.execution_id, run, call.name, call.arguments) for run, call in calls]

    # The nonce lets a script recognise a request that is sent again after a dropped connection.

    def cancel(self) -> Op[bool]:
        return bool((yield from self._script("cancel", nonce=ids.new_id())))

    def retry(self) -> Op[None]:
        yield from self._script("retry", nonce=ids.new_id())

    def steer(self, text: str) -> Op[None]:
        message = encode_message(Message("user", text, run_id=self.id))
        yield from self._script("steer", nonce=ids.new_id(), message=message)

    def decide(self, execution_id: str, *, approved: bool, reason: str = "") -> Op[None]:
        denial = "Error: this call was denied and did not run." + (f" Reason: {reason}" if reason else "")
        yield from self._script(
            "decide",
            nonce=ids.new_id(),
            step=ids.escape(execution_id),
            event=dumps({"execution_id": execution_id, "approved": approved, "reason": reason}),
            denial=None if approved else dumps(denial),
        )
