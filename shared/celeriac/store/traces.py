"""What tracing needs to know of a run."""

from dataclasses import dataclass
from typing import Any, Self

from celeriac._support.codec import loads
from celeriac.messages import Usage
from celeriac.store import ids
from celeriac.store.scripts import Op


@dataclass(frozen=True, slots=True)
class RunTrace:
    """A run since it started or was last retried. Times are milliseconds since the Unix epoch."""

    run_id: str
    agent_id: str
    session_id: str
    root_id: str
    """The run that a client submitted, where this one was delegated."""
    parent_token: str | None
    """The fencing token of the attempt that delegated it."""
    status: str
    usage: Usage
    start: int
    end: int | None

    @classmethod
    def of(cls, run: dict[str, Any]) -> Self:
        origin = run.get("trace", {})
        retried = run.get("resumed") != run.get("started")
        return cls(
            run["id"],
            run["agent"],
            ids.unescape(run["session"]),
            origin.get("root", run["id"]),
            origin.get("span"),
            run["status"],
            Usage(**run["usage"]),
            run["resumed"] if retried else run["created"],
            run.get("finished"),
        )


def take_ended(namespace: str, seconds: int) -> Op[RunTrace | None]:
    """Wait for a traced run to end. Each goes to one caller."""
    popped = yield (b"BLPOP", f"{namespace}:ended", seconds)
    return RunTrace.of(loads(popped[1])) if popped else None
