"""The events of a run and of the runs that it delegates to, in one order that never changes."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from dataclasses import dataclass
from typing import cast

from celeriac import AsyncClient, AsyncRun, Event

_OUTAGE_SECONDS = 5


@dataclass(frozen=True, slots=True)
class Pause:
    """The approvals that one turn asked for."""

    requests: list[Event]


def events_so_far(run: AsyncRun, after: str | None = None) -> aclosing[AsyncGenerator[Event]]:
    """For `async with`. It waits only briefly for a Redis that is down, and then raises `TimeoutError`."""
    return _closing(run.events(after, follow=False, timeout=_OUTAGE_SECONDS))


async def read(client: AsyncClient, run_id: str, *, follow: bool) -> AsyncGenerator[Event | Pause]:
    """Until the run ends, or without `follow`, as far as the order is settled.

    A delegated run's events all stand where it was started. Merging by time would give a follower, who
    cannot know what is still to come, another order than a later reader.
    """
    run = client.run(run_id)
    reported: set[str] = set()
    async with _closing(run.events()) if follow else events_so_far(run) as events:
        async for event in events:
            if event.type != "approval_requested":
                yield event
            elif event.id not in reported:
                requests = await _asked_with(run, event, follow=follow)
                reported = {each.id for each in requests}
                yield Pause(requests)
            if event.type == "delegation":
                child, has_ended = event.data["run_id"], False
                async with aclosing(read(client, child, follow=follow)) as entries:
                    async for entry in entries:
                        yield entry
                        has_ended |= _is_end_of(child, entry)
                if not has_ended:
                    return


def _is_end_of(run_id: str, entry: Event | Pause) -> bool:
    return isinstance(entry, Event) and entry.type == "run_finished" and entry.run_id == run_id


async def _asked_with(run: AsyncRun, first: Event, *, follow: bool) -> list[Event]:
    """The requests that were stored in one commit with `first`, and so are there already."""
    requests = [first]
    reading = _closing(run.events(first.id, follow=False)) if follow else events_so_far(run, first.id)
    async with reading as events:
        async for event in events:
            if event.type != first.type or event.time != first.time:
                break
            requests.append(event)
    return requests


def _closing(events: AsyncIterator[Event]) -> aclosing[AsyncGenerator[Event]]:
    return aclosing(cast("AsyncGenerator[Event]", events))
