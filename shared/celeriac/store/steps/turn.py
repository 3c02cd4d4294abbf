"""A claimed turn, and what it can release."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from celeriac._support.codec import call_to_dict, dumps, encode_message, loads
from celeriac.attachments.stored import contents
from celeriac.messages import Message, ToolCall, result_of
from celeriac.store import ids
from celeriac.store.records import TurnState, set_fields
from celeriac.store.scripts import Op, milliseconds, present
from celeriac.store.steps.ahead import Round
from celeriac.store.steps.base import Claim, Gate, Step
from celeriac.store.steps.terms import new_token
from celeriac.store.views import StoredContext, View, ViewCache, rewrite_view


@dataclass(frozen=True, slots=True)
class CallPlan:
    """A call to release, and how."""

    call: ToolCall
    label: str
    queue: str = "tools"
    idempotent: bool = True
    requires_approval: bool = False
    gate: Gate | None = None

    def encode(self, origin: int) -> dict[str, Any]:
        """The step's first record, for a call that the message at `origin` made."""
        return present(
            {
                "id": self.call.execution_id,
                "kind": "tool",
                "queue": self.queue,
                "label": self.label,
                "origin": origin,
                "position": ids.result_seq(self.call.execution_id),
                "payload": dumps(call_to_dict(self.call)),
                "blank": encode_message(result_of(self.call, "", is_error=True)),
                "idempotent": self.idempotent or None,
                "state": "approval" if self.requires_approval else None,
                "gate": self.gate and self.gate.encode(),
            }
        )


class TurnStep(Step):
    """A turn. It is the run's only open step, so it alone appends to the transcript and counts calls."""

    def __init__(
        self,
        claim: Claim,
        context: StoredContext,
        view: View,
        parts: list[dict[str, Any]],
        views: ViewCache,
        instructions: str,
    ) -> None:
        super().__init__(claim)
        run = claim.run
        self.instructions = instructions
        """Those given at submission."""
        self.view = view
        self.length = view.length
        """Of the transcript, with what this turn has appended."""
        self.memory = context.memory
        """What context management keeps for the session, as JSON. None until it keeps something."""
        self.parts = parts or None
        """The outcomes of the round of summary steps that this turn follows."""
        self.round: Round | None = None
        """The session's round of steps ahead, if it has one."""
        self.may_start_ahead = False
        """Whether a worker has room for summary steps, and every worker knows steps ahead."""
        self.turns = run.turns
        self.tool_calls = run.tool_calls
        self.state = run.state
        self._summaries = context.summaries
        self._views = views
        self._shown: tuple[str, dict[str, Any]] | None = None
        """The text that this turn has shown and its event, until a message holds that text."""
        self._cache_view()

    def configure(self, hooks: bool, tokens: float | None, cost: float | None, seconds: float | None) -> bool:
        """Tell the store what it enforces for this run. Returns whether that is a change."""
        timeout = seconds and max(1, milliseconds(seconds))
        wanted = {"hooks": hooks, "max_tokens": tokens, "max_cost": cost, "timeout": timeout}
        changes = {
            name: value or False
            for name, value in wanted.items()
            if (value or None) != (getattr(self.run, name) or None)
        }
        self._changes.run.update(changes)
        return bool(changes)

    def set_state(self, state: TurnState) -> None:
        """Leave this for the run's next turns."""
        self.state = state
        self._changes.run["state"] = set_fields(state)

    def count_turn(self, tool_calls: int = 0) -> None:
        """Count this turn, and the calls that it releases."""
        self._changes.run.update(turns=self.turns + 1, tool_calls=self.tool_calls + tool_calls)

    def append(self, message: Message | None) -> int:
        """Add a message to the transcript, or with None keep a position for a call's result."""
        seq = self.length
        self.length += 1
        if message:
            self._store(seq, message)
        self._changes.session["length"] = b"%d" % self.length
        return seq

    def show_text(self, text: str) -> None:
        """End the attempt's streamed text, all of which is `text`. Its events will refer to a message that has it."""
        field = f"shown:{self.token}"
        self._changes.transcript[field] = encode_message(Message("assistant", text))
        self.emit("text_delta", {}, field)
        self._shown = text, self._changes.events[-1]

    def _store(self, field: int | str, message: Message) -> None:
        self._changes.transcript[field] = encode_message(message)
        if self._shown and self._shown[0] == message.text:
            event, self._shown = self._shown[1], None
            self._changes.transcript.pop(event["field"], None)
            event["field"] = field

    def remember(self, memory: bytes) -> None:
        """Replace the session's memory."""
        self.memory = self._changes.session["memory"] = memory

    def use_parts(self) -> None:
        """Let the outcomes of the last round of summary steps go."""
        if self.parts is not None:
            self.parts = None
            self._changes.parts_used = True

    def set_context(self, messages: Sequence[Message]) -> None:
        """Make these the messages that the session's next turns start from."""
        # A compress function may have made attachments of its own.
        self._changes.attachments.update(contents(each for m in messages for each in m.attachments))
        # If the commit is refused, the cached version matches no stored one and is never used.
        self.view, fields = rewrite_view(self.view, messages, new_token())
        self._changes.session.update(fields)
        self._cache_view()

    def add_summary(self, text: str) -> str:
        """Store a summary of the session. Returns its transcript field."""
        field = f"s{self._summaries}"
        self._summaries += 1
        # Memory says how far only the newest summary reaches, so each keeps its own copy.
        reach = {"covered": loads(self.memory or b"{}").get("covered", -1)}
        self._changes.transcript[field] = encode_message(Message("system", text, extra=reach))
        self._changes.session["summaries"] = b"%d" % self._summaries
        return field

    def run_tools(self, plans: Sequence[CallPlan], origin: int, permits: int) -> Op[bool]:
        """Release calls of the assistant message at `origin`. With none, the next turn follows."""
        self.account.calls = [plan.label for plan in plans]
        return self._advance([plan.encode(origin) for plan in plans], permits)

    def run_summaries(self, jobs: Sequence[tuple[str, Mapping[str, Any]]]) -> Op[bool]:
        """Release summary steps, each given as its kind and payload."""
        self.account.summaries = len(jobs)
        return self._advance(_summary_steps(self.id, jobs))

    def set_round(self, jobs: Sequence[tuple[str, Mapping[str, Any]]]) -> None:
        """Replace the session's round of steps ahead, which run beside this turn. With no jobs, remove it."""
        self._changes.ahead = _summary_steps(f"{self.run_id}-a{self.turns + 1}", jobs)
        self.round = Round(True, []) if jobs else None

    def await_round(self, seconds: float) -> Op[bool]:
        """End this attempt. The next begins when the round has ended, or after `seconds`."""
        return self._commit("worker/await", delay=milliseconds(seconds))

    def next_turn(self) -> Op[bool]:
        """Go straight on to another turn."""
        return self._advance([])

    def answer(self, seq: int | str, output: Any = None) -> Op[bool]:
        """Complete the run with the message at `seq`, and its typed form if it has one."""
        self._views.discard(self.run_id)
        return self._commit("worker/answer", answer=seq, output=None if output is None else dumps(output))

    def answer_with_text(self, text: str) -> Op[bool]:
        """Complete the run with `text` as its content. That stays out of the conversation."""
        field = f"answer:{self.token}"
        self._changes.transcript[field] = encode_message(Message("assistant", text))
        return self.answer(field)

    def fail_with_text(self, reason: str, text: str) -> Op[bool]:
        """End the run as failed, with `text` as its content. That stays out of the conversation."""
        field = f"cut:{self.token}"
        self._store(field, Message("assistant", text))
        return self.fail_run(reason, field)

    def _advance(self, steps: list[dict[str, Any]], permits: int | None = None) -> Op[bool]:
        most = max(1, min(len(steps), permits or 0))
        return self._commit_and_bid("worker/advance", most, steps=steps, permits=permits)

    def _cache_view(self) -> None:
        self._views.put(self.run_id, self.view, self.run.last_event or "")


def _summary_steps(prefix: str, jobs: Sequence[tuple[str, Mapping[str, Any]]]) -> list[dict[str, Any]]:
    return [
        {
            "id": f"{prefix}.{kind}{position}",
            "kind": kind,
            "queue": "summaries",
            "position": position,
            "payload": dumps(payload),
        }
        for position, (kind, payload) in enumerate(jobs, 1)
    ]
