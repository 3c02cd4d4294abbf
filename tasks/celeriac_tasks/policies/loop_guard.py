"""Notices a model that repeats the same calls and gets the same results."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace

from celeriac.messages import Message
from celeriac.store.steps import TurnStep
from celeriac_tasks.policies.finalize import ANSWER_NOW, Stage, add_notice

_WARN_AT = 3
_WARNING = (
    f"You have made the same tool calls {_WARN_AT} turns running, with the same results. "
    "Try something else, or answer."
)


def fingerprint(messages: Sequence[Message]) -> str:
    """Of the newest assistant message's calls and their results, in any order. Empty if it has no calls."""
    start = next((i for i in reversed(range(len(messages))) if messages[i].role == "assistant"), None)
    if start is None or not messages[start].tool_calls:
        return ""
    # An excerpt's marker holds its execution id, which differs even where the output does not.
    outcomes = sorted(
        json.dumps([call.name, call.arguments, result.text.replace(call.execution_id, "")], sort_keys=True)
        for call, result in zip(messages[start].tool_calls, messages[start + 1 :], strict=False)
    )
    return hashlib.sha256("".join(outcomes).encode()).hexdigest()[:16]


def intervene(step: TurnStep) -> bool:
    """Look at the last turn, once. Returns whether a notice was added, for the next step to send."""
    state = step.state
    if state.stage or state.guarded == step.turns:
        return False
    latest = fingerprint(step.view.messages)
    repeats = state.repeats + 1 if latest and latest == state.fingerprint else 1
    step.set_state(replace(state, guarded=step.turns, fingerprint=latest, repeats=repeats))
    if repeats < _WARN_AT:
        return False
    step.emit("loop_detected", {"repeats": repeats, "action": "warn" if repeats == _WARN_AT else "finalize"})
    if repeats == _WARN_AT:
        add_notice(step, _WARNING)
    else:
        add_notice(step, f"You are repeating yourself. {ANSWER_NOW}")
        step.set_state(replace(step.state, stage=Stage.NO_TOOLS))
    return True
