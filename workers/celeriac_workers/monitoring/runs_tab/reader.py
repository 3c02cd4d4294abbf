"""Reads what the pages show, on threads of its own, so that a slow Redis holds up no other page."""

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from celeriac.errors import StoreError
from celeriac.events import Event
from celeriac.results import Approval, PendingCall, RunInfo
from celeriac.settings import Settings
from celeriac.store.connection import Connection
from celeriac.store.deployment import DeploymentOps
from celeriac.store.runs import RunOps
from celeriac.store.scripts import Op, T
from celeriac.store.search import Found, Search, find_page, index_approvals
from celeriac.store.sessions import SessionOps, TranscriptPage
from celeriac_tasks.runtime.offers import tool_offer
from celeriac_workers.monitoring.runs_tab.history import History, history_of, without_text

logger = logging.getLogger("celeriac")

RUNS_A_PAGE = 50
TURNS_A_PAGE = 100
MESSAGES_A_PAGE = 40
_APPROVALS_SHOWN = 20
_SEARCH_EFFORT = 4000
_LEAST_REST_SECONDS = 5


@dataclass(frozen=True, slots=True)
class Listing:
    """A page of the list."""

    approvals: Found
    """The matches that wait for approval. Only the first page has them."""
    others: Found


@dataclass(frozen=True, slots=True)
class Place:
    """Which part of a long run a page shows, and how much of that the browser has."""

    before: str | None = None
    """The event that the timeline stops short of. Default: it goes on to the newest."""
    upto: int | None = None
    """The position that the transcript stops short of. Default: the run's end."""
    since: str | None = None
    """The first event of the last turn that the browser has."""
    seen: str | None = None
    """The run's newest event when the browser last asked."""


@dataclass(frozen=True, slots=True)
class RunView:
    """One run. The last two parts are None where the browser has them already, or may not see them."""

    info: RunInfo
    last_event: str
    approvals: list[Approval]
    deferred: list[PendingCall]
    delegates: list[RunInfo]
    has_all_delegates: bool
    history: History | None
    transcript: TranscriptPage | None


class Reader:
    """One deployment's runs."""

    def __init__(self, settings: Settings) -> None:
        self.namespace = settings.namespace
        self._redis = Connection(settings.find_redis_url())
        self._threads = ThreadPoolExecutor(4, "runs-tab")
        self._next_mending = 0.0

    async def aside(self, work: Callable[[], T]) -> T:
        """Do the work away from the event loop."""
        return await asyncio.get_running_loop().run_in_executor(self._threads, work)

    async def do(self, op: Op[T]) -> T:
        """Carry out an operation of the store."""
        return await self.aside(lambda: self._redis.run(op))

    def listing(self, search: Search) -> Op[Listing]:
        """The runs that match, with those that wait for approval apart."""
        approvals = Found([], None)
        if not search.before and not search.approval:
            asking = replace(search, approval=True, limit=_APPROVALS_SHOWN + 1)
            runs = (yield from find_page(self.namespace, asking, _SEARCH_EFFORT)).runs
            approvals = Found(runs[:_APPROVALS_SHOWN], runs[-2].id if len(runs) > _APPROVALS_SHOWN else None)
        found = yield from find_page(self.namespace, search, _SEARCH_EFFORT)
        shown = {info.id for info in approvals.runs}
        return Listing(approvals, replace(found, runs=[info for info in found.runs if info.id not in shown]))

    def mend_approvals(self) -> None:
        """Start to look for approvals that older workers asked for, unless that was done a moment ago."""
        if time.monotonic() >= self._next_mending:
            self._next_mending = float("inf")
            self._threads.submit(self._mend)

    def _mend(self) -> None:
        started = time.monotonic()
        try:
            self._redis.run(index_approvals(self.namespace))
        except StoreError as error:
            logger.debug("Could not look for approvals: %s", error)  # The list itself reports it.
        finally:
            # However long the backlog, this takes at most a fiftieth of Redis's time.
            took = time.monotonic() - started
            self._next_mending = time.monotonic() + max(50 * took, _LEAST_REST_SECONDS)

    def run(self, run_id: str, place: Place, *, with_text: bool) -> Op[RunView]:
        """The run as it stands. `with_text` is whether the reader may see the conversation."""
        ops = RunOps(self.namespace, run_id)
        standing = yield from ops.standing()
        info, last_event = standing.info(), standing.run.last_event or ""
        history = transcript = None
        if place.seen != last_event:
            events, has_earlier = yield from ops.last_turns(TURNS_A_PAGE, place.since, place.before)
            if not with_text:
                events = without_text(events, (yield from self._tools_among(events, info.agent_id)))
            history = history_of(events, info, has_earlier=has_earlier)
            if with_text:
                answer = standing.run.answer
                end = place.upto or (answer + 1 if isinstance(answer, int) else None)
                transcript = yield from SessionOps(self.namespace, info.session_id).page(MESSAGES_A_PAGE, end)
        approvals = yield from ops.approvals()
        deferred = yield from ops.pending_calls()
        delegates, has_all = yield from ops.delegates()
        return RunView(info, last_event, approvals, deferred, delegates, has_all, history, transcript)

    def _tools_among(self, events: list[Event], agent_id: str) -> Op[set[str]]:
        deployment, found = DeploymentOps(self.namespace), set()
        for name in {event.data["name"] for event in events if event.type == "tool_call"}:
            if (yield from deployment.was_offered(tool_offer(agent_id, name))):
                found.add(name)
        return found
