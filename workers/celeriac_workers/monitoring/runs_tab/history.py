"""The timeline of `inspect`, cut into turns so that a page can take them one at a time."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from celeriac.events import Event
from celeriac.results import RunInfo
from celeriac_workers.monitoring.timeline import RUN_ENDED, Stretch, TurnSize, build, was_cut_short

# What an event says that no user, model, tool or provider has written.
_PLAIN_KEYS = frozenset(
    {
        *(
            "turn",
            "estimated_tokens",
            "trigger_tokens",
            "usage",
            "duration_ms",
            "delay_ms",
            "attempt",
            "step",
        ),
        *("phase", "execution_id", "approved", "kind", "strategy", "tokens_before", "tokens_after"),
        *("status", "agent_id", "run_id", "model"),
    }
)
_SIZE_EVENTS = ("model_call", "summarization", "compaction")


@dataclass(frozen=True, slots=True)
class Row:
    """One line of the timeline."""

    step: Stretch
    reason: str = ""
    """Why it failed, or why it was needed."""
    text: str = ""
    """A summary or a message, which is shown on request."""
    run_id: str | None = None
    """The delegated run that it leads to."""


@dataclass(frozen=True, slots=True)
class Group:
    """A model call and all that follows, up to the next. Only a run's last group can change."""

    id: str
    """That of its first event."""
    rows: list[Row]


@dataclass(frozen=True, slots=True)
class History:
    """Some consecutive turns of a run."""

    groups: list[Group]
    sizes: dict[str, TurnSize]
    """By the id of the model call."""
    has_earlier: bool
    retry_reason: str
    """Of the last step that was to be tried again."""


def history_of(events: Sequence[Event], info: RunInfo, *, has_earlier: bool) -> History:
    """From events that begin with a model call, or with the run."""
    now = info.finished_at or time.time()
    groups = [Group(part[0].id, _rows(part, now)) for part in _turns(events)]
    turns = build((event for event in events if event.type in _SIZE_EVENTS), now).turns
    calls = [event.id for event in events if event.type == "model_call"]
    reasons = [event.data["reason"] for event in events if event.type == "retry"]
    return History(groups, dict(zip(calls, turns, strict=True)), has_earlier, reasons[-1] if reasons else "")


def without_text(events: Sequence[Event], tools: set[str]) -> list[Event]:
    """The events as anyone may see them. `tools` are names that workers are known to have."""
    # A model can make up a name, so one is shown only if it is sure to be a tool's.
    real = tools | {
        event.data["name"]
        for event in events
        if event.type in ("approval_requested", "call_deferred") or event.data.get("phase") == "success"
    }
    stripped = []
    for event in events:
        data = {key: value for key, value in event.data.items() if key in _PLAIN_KEYS}
        name = event.data.get("name")
        error = RUN_ENDED if was_cut_short(event) else None  # The timeline goes by it.
        data.update(name=name if name in real else "tool", reason="", error=error)
        stripped.append(replace(event, data=data))
    return stripped


def _turns(events: Sequence[Event]) -> Iterator[Sequence[Event]]:
    starts = [at for at, event in enumerate(events) if at == 0 or event.type == "model_call"]
    for at, start in enumerate(starts, 1):
        yield events[start : starts[at] if at < len(starts) else None]


def _rows(events: Sequence[Event], now: float) -> list[Row]:
    rows = [*map(_row, build(events, now).steps), *filter(None, map(_note, events))]
    # A turn that failed starts at the very time of the summary that it was given.
    return sorted(rows, key=lambda row: (row.step.start, row.step.kind != "summarize"))


def _row(step: Stretch) -> Row:
    if step.kind == "retry":
        return Row(replace(step, label="retry"), step.label.removeprefix("retry:").strip())
    return Row(step, step.error or "")


def _note(event: Event) -> Row | None:
    """A row for what happens in an instant."""
    data = event.data

    def moment(kind: str, label: str) -> Stretch:
        return Stretch(kind, label, event.time, event.time)

    match event.type:
        case "summarization":
            return Row(moment("summarize", f"summary: {_shrinkage(data)}"), text=data.get("summary") or "")
        case "compaction":
            return Row(moment("summarize", f"compacted: {_shrinkage(data)}"), data.get("reason") or "")
        case "delegation":
            return Row(moment("note", f"delegated to {data['agent_id']}"), run_id=data["run_id"])
        case "steered":
            return Row(moment("note", "steered"), text=data.get("text") or "")
        case "fallback":
            return Row(moment("note", f"fell back on {data['model']}"), data["reason"])
        case "loop_detected":
            return Row(moment("note", "the model repeats itself"))
        case "run_retried":
            return Row(moment("note", "retried"))
    return None


def _shrinkage(data: dict[str, Any]) -> str:
    return f"{data['tokens_before']:,} to {data['tokens_after']:,} tokens"
