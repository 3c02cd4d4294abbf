"""Draws a run from its events: what ran when, and how full the context was."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from rich.console import Group, RenderableType
from rich.text import Text

from celeriac.events import Event
from celeriac.messages import Usage
from celeriac_workers.cli.output import call_text, cost, duration, line, table

_STYLES = {
    "turn": "cyan",
    "tool": "green",
    "summarize": "magenta",
    "merge": "magenta",
    "approval": "yellow",
    "deferred": "yellow",
}
_OUTCOME_STYLES = {"error": "red", "skipped": "yellow", "unfinished": "dim"}
_MOST_ROWS = 60
# Events that one commit wrote are no further apart than this.
_SAME_COMMIT_SECONDS = 0.05
Row = TypeVar("Row")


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
    turn: int
    context_tokens: int
    trigger_tokens: int | None
    usage: Usage
    compacted_from: int | None
    """The size of the context before the compaction that preceded this turn."""


@dataclass
class Timeline:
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


def _add_failed_turn(timeline: Timeline, previous: Event, ending: Event) -> None:
    """Show the turn that failed the run. Without a reply it has no event of its own."""
    reason = ending.data["error"]
    at_once = ending.time - previous.time < _SAME_COMMIT_SECONDS
    if previous.type == "tool_call" and (previous.data.get("error") or "").startswith("the run ended"):
        return  # Its calls were open, so no turn was.
    if previous.type == "model_call" and at_once:
        timeline.steps[-1].outcome, timeline.steps[-1].error = "error", reason
        return
    number = timeline.turns[-1].turn + 1 if timeline.turns else 1
    timeline.steps.append(Stretch("turn", f"turn {number}", previous.time, ending.time, "error", reason))


def _call(data: dict[str, Any]) -> str:
    return call_text(data["name"], data.get("args"), 200)


def draw_steps(steps: Sequence[Stretch], width: int, everything: bool) -> RenderableType:
    begin = min(step.start for step in steps)
    total = max(max(step.end for step in steps) - begin, 0.001)
    label_width = min(max(len(step.label) for step in steps) + 2, max(width // 3 + 4, 12))
    cells = max(min(width - label_width - 16, 80), 14)
    scale = f"0{duration(total):>{cells - 1}}"
    grid = table("Step", scale, ">Took")
    reasons = []
    for step in _excerpt(steps, everything):
        if isinstance(step, str):
            grid.add_row(Text(step, "dim"))
            continue
        style = _OUTCOME_STYLES.get(step.outcome) or _STYLES.get(step.kind, "")
        first = min(int((step.start - begin) / total * cells), cells - 1)
        length = max(round((step.end - begin) / total * cells) - first, 1)
        label = Text(("" if step.kind == "turn" else "  ") + step.label, style)
        label.truncate(label_width, overflow="ellipsis")
        took = duration(step.end - step.start) if step.outcome == "success" else step.outcome
        grid.add_row(label, Text(" " * first + "■" * length, style), took)
        if step.error:
            reason = line(step.error, None if everything else 300)
            reasons.append(Text.assemble((f"{line(step.label, 60)}: ", "red"), reason))
    return Group(grid, "", *reasons) if reasons else grid


def draw_turns(turns: Sequence[TurnSize], width: int, everything: bool) -> RenderableType:
    cells = max(min(width - 64, 50), 14)
    most = max(
        max(turn.context_tokens, turn.trigger_tokens or 0, turn.compacted_from or 0, 1) for turn in turns
    )
    trigger = turns[-1].trigger_tokens
    legend = f"│ trigger {trigger:,}" if trigger else ""
    priced = any(turn.usage.cost is not None for turn in turns)
    grid = table(">Turn", ">Context", legend, ">In", ">Out", ">Cost" if priced else "", "")
    for turn in _excerpt(turns, everything):
        if isinstance(turn, str):
            grid.add_row("", "", Text(turn, "dim"))
            continue
        kept, before = (
            math.ceil((n or 0) / most * cells) for n in (turn.context_tokens, turn.compacted_from)
        )
        marks = [
            ("■", "cyan") if n < kept else ("·", "magenta") if n < before else " " for n in range(cells + 1)
        ]
        if turn.trigger_tokens:
            marks[math.ceil(turn.trigger_tokens / most * cells)] = ("│", "red")
        grid.add_row(
            str(turn.turn),
            f"{turn.context_tokens:,}",
            Text.assemble(*marks),
            f"{turn.usage.input_tokens:,}",
            f"{turn.usage.output_tokens:,}",
            cost(turn.usage),
            Text(f"compacted from {turn.compacted_from:,}" if turn.compacted_from else "", "magenta"),
        )
    return grid


def _excerpt(rows: Sequence[Row], everything: bool) -> Sequence[Row | str]:
    if everything or len(rows) <= _MOST_ROWS:
        return rows
    head, tail = rows[: _MOST_ROWS // 3], rows[-(_MOST_ROWS * 2 // 3) :]
    return [*head, f"({len(rows) - _MOST_ROWS:,} more: --all)", *tail]
