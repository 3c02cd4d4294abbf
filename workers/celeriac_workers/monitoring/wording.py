"""How the command line and the Runs tab put things. Models and tools choose much of this text."""

import json
import re
from typing import TYPE_CHECKING

from celeriac._support.redaction import redact

if TYPE_CHECKING:
    from celeriac.messages import Usage
    from celeriac.results import RunInfo

_WAITS = {
    "approval": "It waits for a person to approve or deny a tool call.",
    "result": "It waits for the result of a deferred call, which `celeriac resolve` can give.",
    "retry": "It waits to try again after a failure.",
    "limit": "It waits for room under a limit: its model's rate or concurrency, or a tool's max_concurrency.",
    "worker": "It waits for a worker that has its agent or tool.",
}
_QUEUED = "It waits to start: for a free worker, an earlier run of its session, or its countdown or eta."
_CONTROLS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff]|\r(?!\n)")
# These reorder what follows them, so a line could read otherwise than it runs.
_DIRECTIONS = re.compile("[\u202a-\u202e\u2066-\u2069]")


def _spelled_out(match: re.Match[str]) -> str:
    return ascii(match[0])[1:-1]


def harmless(text: str) -> str:
    """The text, with whatever a terminal would obey written as an escape such as `\\x1b`."""
    return _CONTROLS.sub(_spelled_out, text)


def line(text: object, width: int | None = None) -> str:
    """One harmless line with no secret in it, cut to `width`."""
    shown = re.sub(r"[\r\n\t\u2028\u2029]\s*", " ", redact(str(text)).strip()[: width and width * 4])
    shown = _DIRECTIONS.sub(_spelled_out, harmless(shown))
    return shown if width is None or len(shown) <= width else f"{shown[: width - 3]}..."


def call_text(name: object, args: object, width: int | None = None) -> str:
    """Such as `search(query="celery")`, on one line."""
    pairs = args.items() if isinstance(args, dict) else ()
    arguments = ", ".join(f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in pairs)
    return line(f"{name}({arguments})", width)


def duration(seconds: float) -> str:
    """In the unit that suits its size."""
    if seconds < 1:
        return f"{max(seconds, 0) * 1000:.0f} ms"
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def counted(number: float, noun: str) -> str:
    """Such as `1 turn` or `1,200 turns`."""
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def cost(usage: "Usage") -> str:
    """In dollars, or nothing if no call had a price."""
    return "" if usage.cost is None else f"${usage.cost:.4f}"


def spent(usage: "Usage") -> str:
    """Tokens and cost."""
    cached = f" ({usage.cached_tokens:,} cached)" if usage.cached_tokens else ""
    parts = (f"{usage.input_tokens:,} tokens in{cached}", f"{usage.output_tokens:,} out", cost(usage))
    return ", ".join(filter(None, parts))


def standing(info: "RunInfo") -> str:
    """Such as `failed`, or `waiting for approval`."""
    return f"waiting for {info.waiting_for}" if info.waiting_for else info.status


def why_it_waits(info: "RunInfo") -> str:
    """A sentence, or nothing for a run that does not wait."""
    return _QUEUED if info.status == "queued" else _WAITS.get(info.waiting_for or "", "")
