"""Draws a run's timeline and its context sizes in the terminal."""

import math
from collections.abc import Sequence
from typing import TypeVar

from rich.console import Group, RenderableType
from rich.text import Text

from celeriac_workers.cli.output import table
from celeriac_workers.monitoring.timeline import Stretch, TurnSize
from celeriac_workers.monitoring.wording import cost, duration, line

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
Row = TypeVar("Row")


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
