"""Finding runs, through the indexes that lua/lib/index.lua keeps."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, get_args

from celeriac._support.checks import check_id, check_metadata
from celeriac._support.codec import dumps
from celeriac.errors import InputError
from celeriac.results import RunInfo, Status
from celeriac.store import ids
from celeriac.store.scripts import Op, pairs, script
from celeriac.store.standings import Standing

_MOST_RUNS = 100_000
_PAGE = 200


@dataclass(frozen=True, slots=True)
class Search:
    """The arguments of `Client.runs`, which explains them. Making one checks them, or raises `InputError`."""

    limit: int
    session_id: str | None = None
    status: str | None = None
    agent_id: str | None = None
    metadata: Mapping[str, str] | None = None
    before: str | None = None
    approval: bool = False
    """Only runs with a call of their own that waits for approval."""

    def __post_init__(self) -> None:
        if not isinstance(self.limit, int) or not 1 <= self.limit <= _MOST_RUNS:
            raise InputError(f"The number of runs must be from 1 to {_MOST_RUNS:,}, not {self.limit!r}")
        if self.status is not None and self.status not in get_args(Status):
            raise InputError(
                f"Unknown status {self.status!r:.80}. The statuses are: {', '.join(get_args(Status))}"
            )
        if self.agent_id is not None and not check_id("agent id", self.agent_id).isprintable():
            raise InputError(f"The agent id {self.agent_id!r} holds characters that cannot be printed")
        if self.before is not None:
            check_id("run id", self.before)
        if self.metadata is not None:
            check_metadata(self.metadata)


@dataclass(frozen=True, slots=True)
class Found:
    """One page of a search."""

    runs: list[RunInfo]
    before: str | None
    """Where the next page starts, if there may be one."""


def tags_of(metadata: Mapping[str, str]) -> list[str]:
    """The facets that list a run with this metadata."""
    return [f"tag:{hashlib.sha256(dumps(pair)).hexdigest()[:24]}" for pair in metadata.items()]


def find(namespace: str, search: Search) -> Op[list[RunInfo]]:
    """The newest runs that match, newest first."""
    return (yield from find_page(namespace, search)).runs


def find_page(namespace: str, search: Search, effort: float = math.inf) -> Op[Found]:
    """The same, but it stops short once it has looked at about `effort` runs."""
    facets = tags_of(search.metadata or {})
    if search.agent_id is not None:
        facets.append(f"agent:{search.agent_id}")
    if (facets or search.status) and search.session_id is None:
        yield from _reindex(namespace)
    found: list[RunInfo] = []
    cursor: dict[str, Any] | None = {"id": ids.escape(search.before)} if search.before else None
    page = min(search.limit, _PAGE)
    while len(found) < search.limit and effort > 0:
        looked = yield from script(
            "client/find_runs",
            namespace,
            session=None if search.session_id is None else ids.escape(search.session_id),
            status=search.status,
            approval=search.approval or None,
            facets=facets,
            cursor=cursor,
            page=page,
        )
        reply = pairs(looked)
        found += [Standing.decode(pairs(each)).info() for each in reply["found"]]
        if not reply["more"]:
            cursor = None
            break
        cursor = {"id": reply["id"].decode(), "created": reply["created"]}
        effort -= page
        page = _PAGE
    if len(found) > search.limit:
        return Found(found[: search.limit], found[search.limit - 1].id)
    return Found(found, cursor["id"] if cursor else None)


def index_approvals(namespace: str) -> Op[None]:
    """Look through the unfinished runs for approvals that a script of format 1 asked for."""
    yield from _reindex(namespace)
    for status in ("running", "queued"):
        cursor = None
        while cursor != "0":
            reply = yield from script("client/find_approvals", namespace, status=status, cursor=cursor)
            cursor = reply.decode()


def _reindex(namespace: str) -> Op[None]:
    progress: dict[str, Any] = {}
    while reply := pairs((yield from script("client/reindex", namespace, **progress)) or []):
        progress = {"gap": reply["gap"].decode(), "from": reply["from"]}
