"""A run as its events tell it: what ran when, and how full the context was."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from celeriac.events import Event
from celeriac.messages import Usage
from celeriac_workers.monitoring.wording import call_text, line

RUN_ENDED = "the run ended"
"""How the reason opens for a call that was open when its run ended."""
# Events that one commit wrote are no further apart than this.
_SAME_COMMIT_SECONDS = 0.05


@dataclass
class Stretch:
    """A stretch of the run. Times are seconds since the Unix epoch."""

    kind: str
    label: str
    start: float
    end: float
    outcome: str = "success"
    error: str | None = None
    """Why a call or a turn failed."""


@dataclass
class TurnSize:
    """How full the context was for one turn, and what the turn used."""

    turn: int
    context_tokens: int
    trigger_tokens: int | None
    usage: Usage
    compacted_from: int | None
    """The size of the context before the compaction that preceded this turn."""


@dataclass
class Timeline:
    """The stretches of a run and the sizes of its turns, each in order."""

    steps: list[Stretch] = field(default_factory=list)
    turns: list[TurnSize] = field(default_factory=list)


def build(events: Iterable[Event], now: float) -> Timeline:
    """A step that has not ended is drawn up to `now`."""
    timeline = Timeline()
    running: dict[str, Stretch] = {}
    compacted_from = None
    previous: Event | None = None

    def add(event: Event, kind: str, label: str, outcome: str = "success") -> Stretch:
        start = event.time - (event.data.get("duration_ms") or 0) / 1000
        timeline.steps.append(step := Stretch(kind, label, start, event.time, outcome))
        return step

    for event in events:
        data = event.data
        phase = data.get("phase")
        if event.type == "model_call":
            add(event, "turn", f"turn {data['turn']}")
            sizes = data["estimated_tokens"], data.get("trigger_tokens")
            timeline.turns.append(TurnSize(data["turn"], *sizes, Usage(**data["usage"]), compacted_from))
            compacted_from = None
        elif event.type == "summary_call":
            add(event, data["kind"], "merge summaries" if data["kind"] == "merge" else "summarize chunk")
        elif event.type in ("summarization", "compaction"):
            compacted_from = compacted_from or data["tokens_before"]
        elif event.type == "retry":
            add(event, "retry", line(f"retry: {data['reason']}", 200), "error")
        elif event.type == "approval_requested" or phase == "start":
            if earlier := running.get(data["execution_id"]):
                earlier.end, earlier.outcome = event.time, "error"
            kind, label = ("tool", _call(data)) if phase else ("approval", line(f"approve {data['name']}?"))
            running[data["execution_id"]] = step = add(event, kind, label, "unfinished")
            step.end = max(now, step.start)
        elif event.type == "call_deferred":
            if earlier := running.get(data["execution_id"]):
                earlier.end, earlier.outcome = event.time, "success"
            step = add(event, "deferred", f"deferred {_call(data)}", "unfinished")
            step.end = max(now, step.start)
            running[data["execution_id"]] = step
        elif event.type in ("tool_call", "approval_decided"):
            outcome = phase or ("success" if data["approved"] else "error")
            if started := running.pop(data["execution_id"], None):
                started.end, started.outcome, started.error = event.time, outcome, data.get("error")
            elif phase:
                add(event, "tool", _call(data), outcome).error = data.get("error")
        elif event.type == "run_finished" and data["status"] == "failed" and previous:
            _add_failed_turn(timeline, previous, event)
        if event.type not in ("text_delta", "text_reset") and phase != "skipped":
            previous = event
    return timeline


def was_cut_short(event: Event) -> bool:
    """Whether the event closes a call that was open when its run ended."""
    return event.type == "tool_call" and (event.data.get("error") or "").startswith(RUN_ENDED)


def _add_failed_turn(timeline: Timeline, previous: Event, ending: Event) -> None:
    """Show the turn that failed the run. Without a reply it has no event of its own."""
    reason = ending.data["error"]
    at_once = ending.time - previous.time < _SAME_COMMIT_SECONDS
    if was_cut_short(previous):
        return  # Its calls were open, so no turn was.
    if previous.type == "model_call" and at_once:
        timeline.steps[-1].outcome, timeline.steps[-1].error = "error", reason
        return
    number = timeline.turns[-1].turn + 1 if timeline.turns else 1
    timeline.steps.append(Stretch("turn", f"turn {number}", previous.time, ending.time, "error", reason))


def _call(data: dict[str, Any]) -> str:
    return call_text(data["name"], data.get("args"), 200)
