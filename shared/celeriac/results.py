"""What the client returns."""

from dataclasses import dataclass
from typing import Any, Literal

from celeriac.messages import Usage

Status = Literal["queued", "running", "waiting", "completed", "failed", "cancelled"]
FINAL_STATUSES = frozenset({"completed", "failed", "cancelled"})


@dataclass(frozen=True, slots=True)
class Result:
    """How a run ended."""

    run_id: str
    session_id: str
    status: Status
    content: str
    error: str | None
    tool_calls: int
    """Calls counted against `max_tool_calls`."""
    usage: Usage
    """Summaries and delegated runs included."""
    output: Any = None
    """The validated answer as JSON data, for an agent with `output:`."""


@dataclass(frozen=True, slots=True)
class RunInfo:
    """A run as it stands. Times are seconds since the Unix epoch."""

    id: str
    agent_id: str
    session_id: str
    status: Status
    created_at: float
    started_at: float | None
    finished_at: float | None
    turns: int
    tool_calls: int
    usage: Usage
    error: str | None
    parent_id: str | None
    waiting_for: str | None
    """`approval`, `retry` or `limit`, while the status is `waiting`."""
    retry_at: float | None


@dataclass(frozen=True, slots=True)
class Approval:
    """A tool call that waits for a person's decision."""

    execution_id: str
    run_id: str
    name: str
    args: dict[str, Any]


@dataclass(frozen=True, slots=True)
class WorkerInfo:
    """A worker process that has reported within the last lease."""

    name: str
    host: str
    pid: int
    queues: tuple[str, ...]
    concurrency: int
    active: int
    consuming: bool


@dataclass(frozen=True, slots=True)
class QueueInfo:
    """Steps that are ready and wait for a worker."""

    name: str
    depth: int
    oldest_wait: float
    workers: int


@dataclass(frozen=True, slots=True)
class Overview:
    """The whole deployment at one moment."""

    workers: tuple[WorkerInfo, ...]
    queues: tuple[QueueInfo, ...]
    totals: dict[str, float]
    """Running totals: the `Usage` fields, `compactions`, and `runs_` with each final status."""
