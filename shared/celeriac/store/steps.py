"""A worker's hold on one step: the claim, the changes that it gathers, and the commits that write them."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from celeriac._support.codec import call_to_dict, dumps, encode_message, loads, usage_to_dict
from celeriac.messages import Message, ToolCall, Usage, result_of
from celeriac.store import ids
from celeriac.store.deployment import milliseconds
from celeriac.store.scripts import Op, pairs, present, script
from celeriac.store.sessions import CAPPED
from celeriac.store.traces import RunTrace
from celeriac.store.views import View, ViewCache, read_view, rewrite_view

_MOST_USAGE = 10**10


@dataclass(frozen=True, slots=True)
class Gate:
    """A cluster-wide limit, shared by the steps that give the same name."""

    name: str
    concurrency: int | None = None
    per_minute: int | None = None

    def encode(self) -> dict[str, Any]:
        return present({"name": ids.escape(self.name), "limit": self.concurrency, "rate": self.per_minute})


@dataclass(frozen=True, slots=True)
class ToolStep:
    """A call to release, and how."""

    call: ToolCall
    label: str
    queue: str = "tools"
    idempotent: bool = True
    requires_approval: bool = False
    gate: Gate | None = None


def new_token() -> str:
    # Random, not counted: a counter could repeat after a failover that loses writes.
    return os.urandom(8).hex()


def claim(
    namespace: str,
    step_id: str,
    published: int,
    token: str,
    lease_seconds: float,
    views: ViewCache,
    traced: bool = False,
) -> Op["Step | None"]:
    """Take a step. None means that it is done, or that another worker has it."""
    view, event_id = views.get(ids.run_of(step_id)) or (None, None)
    reply = yield from script(
        "claim",
        namespace,
        step=step_id,
        published=published,
        token=token,
        lease=milliseconds(lease_seconds),
        cached=view and {"version": view.version, "length": view.length, "event": event_id},
        traced=traced or None,
    )
    if not reply:
        return None
    records = loads(reply[0])
    if records["step"]["kind"] == "turn":
        return TurnStep(namespace, records, read_view(reply[1], view), reply[1], reply[2], views)
    return BatchStep(namespace, records, reply[1])


class Step:
    """Changes gather here and go out with the next commit. A commit returns False if the claim is gone."""

    def __init__(self, namespace: str, records: dict[str, Any]) -> None:
        run, step = records["run"], records["step"]
        self.namespace = namespace
        self.id: str = step["id"]
        self.token: str = step["token"]
        self.kind: str = step["kind"]
        self.failures: int = step.get("failures", 0)
        self.attempt: int = 1 + self.failures + step.get("crashes", 0)
        self.note: dict[str, Any] = step.get("note", {})
        """What the previous attempt left for this one."""
        self.run_id: str = run["id"]
        self.agent_id: str = run["agent"]
        self.session_id = ids.unescape(run["session"])
        self.ancestors: list[str] = run.get("ancestors", [])
        """The agents that delegated down to this run."""
        self._run: dict[str, Any] = run
        self._changes: dict[str, Any] = {}
        self._serial = 0

    def emit(self, kind: str, data: Mapping[str, Any], completed_by: int | str | None = None) -> None:
        """Add an event. `completed_by` is the transcript field with its text, or with its call."""
        event = [kind, dumps(data)] if completed_by is None else [kind, dumps(data), completed_by]
        self._changes.setdefault("events", []).append(event)

    def charge(self, usage: Usage) -> None:
        total = usage_to_dict(Usage(**self._changes.get("usage", {})) + usage)
        # A provider's figures are not trusted: NaN or infinity would stop the commit halfway.
        self._changes["usage"] = {name: min(n, _MOST_USAGE) for name, n in total.items() if n >= 0}

    def _write(self, field: int | str, data: bytes) -> None:
        self._changes.setdefault("transcript", []).append([field, data])

    def _commit(self, name: str, **values: Any) -> Op[bool]:
        # The changes stay until Redis has answered, so that a commit can be sent again after an outage.
        accepted = yield from script(
            name,
            self.namespace,
            step=self.id,
            token=self.token,
            serial=self._serial,
            **self._changes,
            **values,
        )
        self._changes = {}
        self._serial += 1
        return bool(accepted)

    def discard_changes(self) -> None:
        """All but the usage, which has been paid for."""
        self._changes = present({"usage": self._changes.get("usage")})

    @property
    def trace(self) -> RunTrace:
        return RunTrace.of(self._run)

    def record(self) -> Op[bool]:
        return self._commit("record")

    def acquire(self, gate: Gate) -> Op[bool]:
        """Take a permit for one request. If there is none, the step is parked and runs again later."""
        return self._commit("acquire", gate=gate.encode())

    def defer(self, seconds: float, failures: int, note: Mapping[str, Any] | None = None) -> Op[bool]:
        return self._commit("defer", delay=milliseconds(seconds), failures=failures, note=note or None)

    def fail_run(self, reason: str) -> Op[bool]:
        return self._commit("finish", error=dumps(reason))


class BatchStep(Step):
    """A tool call, chunk summary or merge. The last of a batch to commit releases the next turn."""

    def __init__(self, namespace: str, records: dict[str, Any], payload: bytes) -> None:
        super().__init__(namespace, records)
        step = records["step"]
        self.payload: dict[str, Any] = loads(payload)
        self.child_id: str | None = step.get("child")
        self.elapsed_ms: int = records["now"] - step.get("started", records["now"])
        """From the start of the first attempt to this claim."""
        self.origin: int | None = step.get("origin")
        self.label: str = step.get("label", "")
        self.succeeded = False
        """Whether this attempt has delegated, or set a result that is not an error."""
        self._position: int = step["position"]

    def set_result(self, message: Message, excerpt: str | None = None) -> None:
        """Store a tool's result. Where there is an excerpt, that is what turns will load."""
        self.succeeded = not message.is_error
        if excerpt is not None:
            self._write(f"o{self._position}", dumps(message.text))
            message = replace(message, text=excerpt, kind=CAPPED)
        self._write(self._position, encode_message(message))

    def complete(self, part: Mapping[str, Any] | None = None) -> Op[bool]:
        return self._commit("complete", part=None if part is None else dumps(part))

    def delegate(self, child_id: str, agent_id: str, prompt: str) -> Op[bool]:
        request = encode_message(Message("user", prompt, run_id=child_id))
        ancestors = [*self.ancestors, self.agent_id]
        self.succeeded = True
        return self._commit("delegate", child=child_id, agent=agent_id, prompt=request, ancestors=ancestors)


class TurnStep(Step):
    """A turn. It is the run's only open step, so it alone appends to the transcript and counts calls."""

    def __init__(
        self,
        namespace: str,
        records: dict[str, Any],
        view: View,
        context: list[Any],
        parts: list[bytes] | None,
        views: ViewCache,
    ) -> None:
        super().__init__(namespace, records)
        run = self._run
        self.view = view
        self.length = view.length
        self.memory: Mapping[str, Any] = loads(context[3] or b"{}")
        self.parts: list[dict[str, Any]] | None = None
        if parts:
            outcomes = pairs(parts)
            self.parts = [loads(outcomes[position]) for position in sorted(outcomes, key=int)]
        self.turns: int = run["turns"]
        self.tool_calls: int = run["tool_calls"]
        self.limits: dict[str, float] = run.get("limits", {})
        """The limits given at submission."""
        self.state: dict[str, Any] = run.get("state", {})
        """What the run's turns remember, such as whether tools are over."""
        self._summaries: int = context[2]
        self._views = views
        views.put(self.run_id, view, run["last_event"])

    def _set_run(self, **fields: Any) -> None:
        self._changes.setdefault("run", {}).update(fields)

    def _set_session(self, fields: Mapping[str, bytes]) -> None:
        self._changes.setdefault("session", {}).update(fields)

    def configure(self, hooks: bool, tokens: float | None, cost: float | None, seconds: float | None) -> bool:
        """Tell the store what it enforces for this run. Returns whether that is a change."""
        timeout = seconds and max(1, milliseconds(seconds))
        wanted = {"hooks": hooks, "max_tokens": tokens, "max_cost": cost, "timeout": timeout}
        changes = {
            name: value or False for name, value in wanted.items() if (value or None) != self._run.get(name)
        }
        if changes:
            self._set_run(**changes)
        return bool(changes)

    def update_state(self, **fields: Any) -> None:
        self.state = {**self.state, **fields}
        self._set_run(state=self.state)

    def count_turn(self, tool_calls: int = 0) -> None:
        self._set_run(turns=self.turns + 1, tool_calls=self.tool_calls + tool_calls)

    def append(self, message: Message | None) -> int:
        """Add a message to the transcript, or with None keep a position for a call's result."""
        seq, self.length = self.length, self.length + 1
        if message:
            self._write(seq, encode_message(message))
        self._set_session({"length": b"%d" % self.length})
        return seq

    def remember(self, memory: Mapping[str, Any]) -> None:
        if memory != self.memory:
            self.memory = memory
            self._set_session({"memory": dumps(memory)})
        if self.parts is not None:
            self.parts = None
            self._changes["parts_used"] = True

    def set_context(self, messages: Sequence[Message]) -> None:
        # If the commit is refused, the cached version matches no stored one and is never used.
        self.view, fields = rewrite_view(self.view, messages, new_token())
        self._set_session(fields)
        self._views.put(self.run_id, self.view, self._run["last_event"])

    def add_summary(self, text: str) -> str:
        """Returns its transcript field."""
        field = f"s{self._summaries}"
        self._summaries += 1
        self._write(field, encode_message(Message("system", text)))
        self._set_session({"summaries": b"%d" % self._summaries})
        return field

    def run_tools(self, steps: Sequence[ToolStep], origin: int, permits: int) -> Op[bool]:
        """Release calls of the assistant message at `origin`. With none, the next turn follows."""
        records = [
            present(
                {
                    "id": step.call.execution_id,
                    "kind": "tool",
                    "queue": step.queue,
                    "label": step.label,
                    "origin": origin,
                    "position": ids.result_seq(step.call.execution_id),
                    "payload": dumps(call_to_dict(step.call)),
                    "stub": encode_message(result_of(step.call, "", is_error=True))[:-1].decode()
                    + ',"text":',
                    "idempotent": step.idempotent or None,
                    "state": "approval" if step.requires_approval else None,
                    "gate": step.gate and step.gate.encode(),
                }
            )
            for step in steps
        ]
        return self._commit("advance", steps=records, permits=permits)

    def next_turn(self) -> Op[bool]:
        return self._commit("advance", steps=[])

    def run_summaries(self, jobs: Sequence[tuple[str, Mapping[str, Any]]]) -> Op[bool]:
        """Release summary steps, each given as its kind and payload."""
        records = [
            {
                "id": f"{self.id}.{kind}{position}",
                "kind": kind,
                "queue": "summaries",
                "position": position,
                "payload": dumps(payload),
            }
            for position, (kind, payload) in enumerate(jobs, 1)
        ]
        return self._commit("advance", steps=records)

    def answer(self, seq: int, output: Any = None) -> Op[bool]:
        self._views.discard(self.run_id)
        return self._commit("finish", answer=seq, output=None if output is None else dumps(output))
