"""Writes to the terminal. Models and tools choose much of this text, so none of it is trusted."""

import json
import sys
from dataclasses import asdict, is_dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

from celeriac._support.redaction import redact
from celeriac.errors import CeleriacError
from celeriac_workers.monitoring.wording import harmless, line

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

    from celeriac import Client
    from celeriac.results import Result

EXIT_FAILED = 1
EXIT_USAGE = 2
STATUS_STYLES = {"completed": "green", "failed": "red", "cancelled": "yellow", "waiting": "yellow"}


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
