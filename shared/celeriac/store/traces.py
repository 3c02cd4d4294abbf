"""What tracing needs to know of a run."""

from dataclasses import dataclass
from typing import Self

from celeriac._support.codec import loads
from celeriac.messages import Usage
from celeriac.store import ids
from celeriac.store.records import RunRecord, TraceOrigin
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
    def of(cls, run: RunRecord) -> Self:
        """From the run's record, or the part of it that the list `ended` keeps."""
        origin = run.trace or TraceOrigin()
        since_retry = run.resumed if run.resumed != run.started else None
        return cls(
            run.id,
            run.agent,
            ids.unescape(run.session),
            origin.root or run.id,
            origin.span,
            run.status,
            run.usage,
            since_retry or run.created,
            run.finished,
        )


def take_ended(namespace: str, seconds: int) -> Op[RunTrace | None]:
    """Wait for a traced run to end. Each goes to one caller."""
    popped = yield (b"BLPOP", f"{namespace}:ended", seconds)
    return RunTrace.of(RunRecord.decode(loads(popped[1]))) if popped else None
