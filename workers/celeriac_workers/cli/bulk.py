"""Retries or cancels every run that matches a search."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

from typer import Exit

from celeriac import Client
from celeriac.errors import InputError, NotFoundError, StateError
from celeriac.results import FINAL_STATUSES, RunInfo
from celeriac_workers.cli.output import EXIT_FAILED, ask, complain, note
from celeriac_workers.monitoring.wording import counted

PAGE = 10_000


@dataclass(frozen=True, slots=True)
class Filters:
    """Which runs are meant."""

    status: str | None = None
    agent_id: str | None = None
    metadata: dict[str, str] | None = None

    def page(self, client: Client, limit: int, session_id: str | None, before: str | None) -> list[RunInfo]:
        """The newest matches that are older than the run `before`."""
        status = cast(Any, self.status)  # The client checks it.
        return client.runs(
            limit, session_id, status=status, agent_id=self.agent_id, metadata=self.metadata, before=before
        )

    def matches(self, client: Client) -> Iterator[RunInfo]:
        """Every match, newest first."""
        before = None
        while page := self.page(client, PAGE, None, before):
            yield from page
            before = page[-1].id


def retry_all(client: Client, filters: Filters, confirmed: bool) -> None:
    """Retry the matches, oldest first. One that cannot be retried is reported, and the rest go on."""
    found = [info.id for info in replace(filters, status=filters.status or "failed").matches(client)]
    if not _agreed("Retry", len(found), confirmed):
        return
    refused = 0
    for run_id in reversed(found):
        try:
            client.run(run_id).retry()
        except (NotFoundError, StateError) as error:
            complain(str(error))
            refused += 1
    note(
        f"Resumed {counted(len(found) - refused, 'run')}"
        + (f"; {refused:,} could not be." if refused else ".")
    )
    if refused:
        raise Exit(EXIT_FAILED)


def cancel_all(client: Client, filters: Filters, confirmed: bool) -> None:
    """Cancel the matches that have not ended."""
    found = [info for info in filters.matches(client) if info.status not in FINAL_STATUSES]
    if not _agreed("Cancel", len(found), confirmed):
        return
    cancelled = sum(_cancel(client, info) for info in sorted(found, key=_turn_to_be_cancelled))
    ended = len(found) - cancelled
    note(f"Cancelled {counted(cancelled, 'run')}" + (f"; {ended:,} had ended meanwhile." if ended else "."))


def _turn_to_be_cancelled(info: RunInfo) -> tuple[bool, bool, float]:
    """An order in which no run's end sets another match going.

    A delegated run's end wakes its parent, a started run's end frees a slot for one that waits,
    and any run's end lets the next of its session in.
    """
    has_started = info.started_at is not None and info.status != "queued"
    return info.parent_id is not None, has_started, info.created_at if info.parent_id else -info.created_at


def _cancel(client: Client, info: RunInfo) -> bool:
    run = client.run(info.id)
    try:
        return run.cancel() or run.status() == "cancelled"  # It may have gone with its parent.
    except NotFoundError:
        return False


def _agreed(verb: str, count: int, confirmed: bool) -> bool:
    """Say how many runs match, and ask. False if there are none; a refusal ends the command."""
    if not count:
        note(f"No run to {verb.lower()} matches.")
        return False
    matches = f"{counted(count, 'run')} {'matches' if count == 1 else 'match'}."
    if confirmed:
        note(matches)
        return True
    if sys.stdin is None or not sys.stdin.isatty():
        raise InputError(f"{matches} Nothing was changed, as there is no terminal to ask on. Add --yes")
    try:
        answer = ask(f"{matches} {verb} {'it' if count == 1 else 'them all'}? [y/N] ")
    except EOFError:
        answer = ""
    if answer.lower() not in ("y", "yes"):
        note("Nothing was changed.")
        raise Exit(EXIT_FAILED)
    return True
