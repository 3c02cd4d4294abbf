"""How the templates write what they show. They escape it, and these make it fit to escape."""

import json
from datetime import UTC, datetime
from functools import partial
from typing import Any
from urllib.parse import urlencode

from celeriac._support.redaction import redact
from celeriac_workers.monitoring.wording import (
    cost,
    counted,
    duration,
    harmless,
    line,
    standing,
    why_it_waits,
)

MOST_CHARS = 4000
_COLORS = {
    **dict.fromkeys(("completed", "SUCCESS"), "text-bg-success"),
    **dict.fromkeys(("failed", "FAILURE"), "text-bg-danger"),
    **dict.fromkeys(("waiting", "RETRY"), "text-bg-warning"),
    **dict.fromkeys(("running", "STARTED"), "task-state-started"),
}


def text(value: str, most: int = MOST_CHARS) -> str:
    """Lines that UTF-8 can carry, with no secret, cut to `most` characters."""
    shown = harmless(redact(value[: 2 * most]))
    return shown if len(value) <= most else f"{shown[:most]}…"


def arguments(args: dict[str, Any]) -> str:
    """All of a call's arguments, with nothing that hides or reorders text: a person approves what they read."""
    dumped = json.dumps(args, indent=2, ensure_ascii=False)
    return "".join(each if each.isprintable() or each == "\n" else json.dumps(each)[1:-1] for each in dumped)


def moment(seconds: float) -> str:
    """In ISO 8601. The page's script turns it into the reader's time."""
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")


def color(status: str) -> str:
    """The class of the badge for a run's status or a task's state."""
    return _COLORS.get(status, "text-bg-secondary")


def query(**values: Any) -> str:
    """The end of an address, with the values that are set."""
    given = {name: value for name, value in values.items() if value}
    return f"?{urlencode(given, doseq=True, errors='surrogatepass')}" if given else ""


NAMES: dict[str, Any] = {
    "MOST_CHARS": MOST_CHARS,
    "json_text": partial(json.dumps, ensure_ascii=False),
    **{each.__name__: each for each in (text, arguments, moment, color, standing, why_it_waits, query)},
    **{each.__name__: each for each in (line, duration, cost, counted)},
}
"""What every template can use."""
