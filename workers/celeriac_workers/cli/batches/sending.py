"""Submits a batch, and waits for it."""

import sys

from rich.progress import MofNCompleteColumn, Progress

from celeriac import Client, Run
from celeriac.errors import CeleriacError
from celeriac_workers.cli.batches.printing import LinePrinter, SheetPrinter
from celeriac_workers.cli.batches.reading import Batch
from celeriac_workers.cli.output import console, note, warn_if_unstaffed
from celeriac_workers.monitoring.wording import counted


def send(client: Client, batch: Batch, printer: LinePrinter | SheetPrinter, wait: bool) -> int:
    """Submit each job, and print its id or with `wait` its result. Returns how many did not complete."""
    out = console(stderr=True)
    sent: list[Run] = []
    failed = 0
    with Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=out,
        disable=not out.is_interactive,
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        for entry in bar.track(batch.entries, description="Submitting"):
            try:
                sent.append(client.submit(**entry.arguments()))
            except CeleriacError as error:
                done = f"{counted(len(sent), 'job')} before it went in" if sent else "Nothing went in"
                raise type(error)(f"Batch line {entry.line}: {error}. {done}") from None
            if not wait:
                printer.submitted(entry, sent[-1])
        warn_if_unstaffed(client)
        if wait:
            for entry, run in bar.track(
                zip(batch.entries, sent, strict=True), len(sent), description="Running"
            ):
                result = run.result()
                failed += result.status != "completed"
                printer.ended(entry, result)
    outcome = f": {len(sent) - failed:,} completed, {failed:,} did not" if wait else ""
    note(f"Submitted {counted(len(sent), 'job')}{outcome}.")
    return failed
