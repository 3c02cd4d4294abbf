"""Writes to the terminal. Models and tools choose much of this text, so none of it is trusted."""

import json
import re
import sys
from dataclasses import asdict, is_dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

from celeriac._support.redaction import redact
from celeriac.errors import CeleriacError

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

    from celeriac import Client
    from celeriac.messages import Usage
    from celeriac.results import Result

EXIT_FAILED = 1
EXIT_USAGE = 2
STATUS_STYLES = {"completed": "green", "failed": "red", "cancelled": "yellow", "waiting": "yellow"}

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
    pairs = args.items() if isinstance(args, dict) else ()
    arguments = ", ".join(f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in pairs)
    return line(f"{name}({arguments})", width)


def note(text: str) -> None:
    print(line(text), file=sys.stderr)


def ask(question: str) -> str:
    """The user's answer, or `EOFError`."""
    print(question, end="", file=sys.stderr, flush=True)
    if not (answer := sys.stdin.readline()):
        raise EOFError
    return answer.strip()


def warn_if_unstaffed(client: "Client") -> None:
    if not client.overview().workers:
        note("No worker is running. Jobs wait for `celeriac up FILE` or `celeriac worker FILE`.")


def worker_log(text: str) -> None:
    """Logs, and what tools print. They are no part of the answer, so they go to standard error."""
    print(harmless(redact(text)), file=sys.stderr)


def complain(text: str) -> None:
    note(f"Error: {text}")


def report(error: CeleriacError) -> int:
    """Say what went wrong, unless that has been said. Returns the exit status."""
    if str(error):
        complain(str(error))
    return EXIT_USAGE


def print_json(data: Any, *, indent: int | None = None) -> None:
    print(to_json(data, indent=indent))


def to_json(data: Any, *, indent: int | None = None) -> str:
    """In ASCII, which is exact and safe in any terminal and any locale."""
    return json.dumps(data, indent=indent, default=_fields)


def _fields(value: Any) -> dict[str, Any]:
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    raise TypeError(f"{type(value).__name__} is not JSON data")


def print_result(result: "Result", as_json: bool) -> None:
    if as_json:
        print_json(result)
    elif result.content:
        print(harmless(result.content).removesuffix("\n"))
    if result.status != "completed":
        complain(f"Run {result.run_id} {result.status}" + (f": {result.error}" if result.error else ""))


@cache
def console(*, stderr: bool = False) -> "Console":
    from rich.console import Console

    # A pipe has no edge, so nothing in it is cut or wrapped to fit.
    width = None if (sys.stderr if stderr else sys.stdout).isatty() else 160
    return Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


def table(*headers: str) -> "Table":
    """A header that starts with `>` aligns its column to the right."""
    from rich.table import Table

    grid = Table(box=None, pad_edge=False, header_style="bold")
    for header in headers:
        grid.add_column(header.lstrip(">"), justify="right" if header[:1] == ">" else "left", overflow="fold")
    return grid


def duration(seconds: float) -> str:
    if seconds < 1:
        return f"{max(seconds, 0) * 1000:.0f} ms"
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def counted(number: float, noun: str) -> str:
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def cost(usage: "Usage") -> str:
    return "" if usage.cost is None else f"${usage.cost:.4f}"


def spent(usage: "Usage") -> str:
    cached = f" ({usage.cached_tokens:,} cached)" if usage.cached_tokens else ""
    parts = (f"{usage.input_tokens:,} tokens in{cached}", f"{usage.output_tokens:,} out", cost(usage))
    return ", ".join(filter(None, parts))
