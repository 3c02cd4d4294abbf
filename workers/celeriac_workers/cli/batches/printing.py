"""Prints a line or a row for each job of a batch, with the user's own columns beside it."""

import csv
import io
import sys
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from celeriac import Result, Run
from celeriac_workers.cli.batches.entries import Entry
from celeriac_workers.cli.batches.reading import Batch
from celeriac_workers.cli.output import print_json
from celeriac_workers.monitoring.wording import harmless

_ID_COLUMNS = ("run_id", "session_id")
_RESULT_COLUMNS = ("status", "content", "error", "tool_calls", "input_tokens", "output_tokens", "cost")
_FORMULA_STARTS = ("=", "+", "-", "@")


class LinePrinter:
    """Prints results as JSON Lines, and ids plain or as JSON."""

    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json

    def submitted(self, entry: Entry, run: Run) -> None:
        """Print a job that nobody waits for."""
        if self._as_json:
            self._print(entry, {"run_id": run.id, "session_id": run.session_id})
        else:
            print(run.id)

    def ended(self, entry: Entry, result: Result) -> None:
        """Print a job's result."""
        self._print(entry, asdict(result))

    def _print(self, entry: Entry, record: dict[str, Any]) -> None:
        print_json(record if entry.columns is None else {**record, "columns": entry.columns})


class SheetPrinter:
    """Prints CSV that a spreadsheet opens as it is: the user's columns, the prompt, and then the run's."""

    def __init__(self, batch: Batch, with_results: bool) -> None:
        self._delimiter = batch.delimiter
        self._own = list(dict.fromkeys(name for entry in batch.entries for name in _own_cells(entry)))
        self._ours = ["prompt", *_ID_COLUMNS, *(_RESULT_COLUMNS if with_results else ())]
        self._has_header = False

    def submitted(self, entry: Entry, run: Run) -> None:
        """Print a job that nobody waits for."""
        self._print(entry, {"run_id": run.id, "session_id": run.session_id})

    def ended(self, entry: Entry, result: Result) -> None:
        """Print a job's result."""
        self._print(entry, asdict(result) | asdict(result.usage))

    def _print(self, entry: Entry, record: dict[str, Any]) -> None:
        if not self._has_header:
            self._print_header()
        own, record = _own_cells(entry), {"prompt": entry.job["prompt"], **record}
        self._print_row([*(own.get(name) for name in self._own), *(record[name] for name in self._ours)])

    def _print_header(self) -> None:
        self._has_header = True
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
            print("\ufeff", end="")  # Without the mark, Excel takes UTF-8 for a code page.
        names = list(self._own)
        for name in self._ours:
            while name in names:
                name = f"result_{name}"
            names.append(name)
        self._print_row(names)

    def _print_row(self, cells: Iterable[object]) -> None:
        row = io.StringIO()
        writer = csv.writer(row, delimiter=self._delimiter, quoting=csv.QUOTE_NONNUMERIC, lineterminator="")
        writer.writerow(map(_as_text, cells))
        print(harmless(row.getvalue()) if sys.stdout.isatty() else row.getvalue())


def _own_cells(entry: Entry) -> dict[str, str]:
    metadata = entry.job.get("metadata") or {}
    columns = entry.columns or {}
    return columns | {name: value for name, value in metadata.items() if not columns.get(name)}


def _as_text(cell: object) -> object:
    """The cell, after an apostrophe if a spreadsheet would run it as a formula."""
    if isinstance(cell, str) and (cell.startswith(("\t", "\r")) or cell.lstrip().startswith(_FORMULA_STARTS)):
        return f"'{cell}"
    return cell
