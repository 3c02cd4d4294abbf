"""The steps that a turn releases together. The last of a batch to commit releases the next turn."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from celeriac._support.bounds import MAX_WAIT_SECONDS
from celeriac._support.codec import build, decode_message, dumps, encode_message, loads
from celeriac.attachments.stored import contents
from celeriac.messages import Kind, Message, ToolCall
from celeriac.store import ids
from celeriac.store.scripts import Op, milliseconds, script
from celeriac.store.steps.base import Claim, Gate, Step
from celeriac.store.steps.turn import CallPlan


class _BatchStep(Step):
    def _complete(self, part: bytes | None) -> Op[bool]:
        return self._commit_and_bid("worker/complete", 1 if self.kind == "tool" else 0, part=part)


class ToolStep(_BatchStep):
    """One tool call."""

    def __init__(self, claim: Claim, payload: bytes, args: bytes | None, answer: bytes | None) -> None:
        super().__init__(claim)
        step = claim.step
        self.call = build(ToolCall, loads(payload))
        self.edited = args is not None
        """Whether the call's arguments are those that it was approved with, not the model's."""
        if args is not None:
            self.call = replace(self.call, arguments=loads(args), malformed=None)
        self.answer = decode_message(answer) if answer else None
        """What `Run.resolve` gave."""
        self.comes_back = bool(step.child or step.deferred or step.answered)
        """Whether the call has been made, and only its result is left to collect."""
        self.label = step.label
        self.queue = step.queue
        self.idempotent = step.idempotent
        self.gate = Gate(ids.unescape(step.gate["name"]), step.gate["limit"]) if step.gate else None
        self.may_have_run = bool(step.crashes) or step.note.unsure
        """Whether an earlier attempt ended with its outcome unknown."""
        self.origin = step.origin
        self.child_id = step.child
        self.elapsed_ms = claim.now - (step.started or claim.now)
        """From the start of the first attempt to this claim."""
        self.succeeded = False
        """Whether this attempt has delegated, or set a result that is not an error."""
        self._position = step.position

    def confirm(self, plan: CallPlan) -> Op[bool]:
        """Ask whether the call may start, under the stricter of this plan and the one that released it.

        Where it first needs an approval, a narrower gate or another queue, the step is taken from this worker.
        """
        self.idempotent = self.idempotent and plan.idempotent
        return self._commit(
            "worker/confirm",
            label=plan.label,
            queue=plan.queue if plan.queue != self.queue else None,
            idempotent=plan.idempotent,
            approval=plan.requires_approval,
            gate=plan.gate and plan.gate.encode(),
        )

    def linger(self, seconds: float) -> Op[None]:
        """Keep the call's permit of its gate for this long, whatever becomes of the step. 0 frees it."""
        if self.gate:
            gate, lease = self.gate.encode(), milliseconds(seconds)
            yield from script("worker/linger", self.namespace, gate=gate, token=self.token, lease=lease)

    def set_result(self, message: Message, excerpt: str | None = None) -> None:
        """Store the tool's result. Where there is an excerpt, that is what turns will load."""
        self.succeeded = not message.is_error
        self._changes.attachments.update(contents(message.attachments))
        if excerpt is not None:
            self._changes.transcript[f"o{self._position}"] = dumps(message.text)
            message = replace(message, text=excerpt, kind=Kind.CAPPED)
        self._changes.transcript[self._position] = encode_message(message)

    def complete(self) -> Op[bool]:
        """Commit the result that was set."""
        return self._complete(None)

    def suspend(self, seconds: float | None) -> Op[bool]:
        """Leave the call open. The step comes back when it is resolved, or after `seconds`."""
        self.succeeded = True
        timeout = None if seconds is None else milliseconds(min(seconds, MAX_WAIT_SECONDS))
        return self._commit("worker/suspend", timeout=timeout)

    def delegate(self, child_id: str, agent_id: str, prompt: str) -> Op[bool]:
        """Start a child run. The step comes back to a worker when that has ended."""
        self.succeeded = True
        self.account.child = child_id
        return self._commit(
            "worker/delegate",
            child=child_id,
            agent=agent_id,
            prompt=encode_message(Message("user", prompt, run_id=child_id)),
            ancestors=[*self.run.ancestors, self.agent_id],
        )


class SummaryStep(_BatchStep):
    """One chunk's summary, or one merge. The store does not look into its payload or its outcome."""

    def __init__(self, claim: Claim, payload: bytes) -> None:
        super().__init__(claim)
        self.payload: dict[str, Any] = loads(payload)
        self.is_ahead = claim.step.session is not None
        """Whether it runs beside its session's runs. `run` is then the one that released it."""

    def complete(self, outcome: Mapping[str, Any]) -> Op[bool]:
        """Leave the outcome for the next turn."""
        return self._complete(dumps(outcome))
