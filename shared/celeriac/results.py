"""What the client returns."""

from dataclasses import dataclass, field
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
    """`completed`, `failed` or `cancelled`."""
    content: str
    """The model's answer."""
    error: str | None
    """Why the run did not complete."""
    tool_calls: int
    """Calls counted against `max_tool_calls`."""
    usage: Usage
    """Summaries and delegated runs included."""
    output: Any = None
    """The validated answer as JSON data, for an agent with `output:`."""
    metadata: dict[str, str] = field(default_factory=dict, hash=False)
    """As given to `submit`."""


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
    """Replies of the model so far."""
    tool_calls: int
    """Calls counted against `max_tool_calls`."""
    usage: Usage
    """Summaries and delegated runs included."""
    error: str | None
    parent_id: str | None
    """The run that delegated to this one."""
    waiting_for: str | None
    """While the status is `waiting`: an `approval`, a deferred call's `result`, a `retry`, a `limit`,
    or a `worker` that has its agent or tool."""
    retry_at: float | None
    """When a step that is backing off will be tried again."""
    metadata: dict[str, str] = field(default_factory=dict, hash=False)
    """As given to `submit`. A delegated run has its parent's."""


@dataclass(frozen=True, slots=True)
class Approval:
    """A tool call that waits for a person's decision."""

    execution_id: str
    """What `Run.approve` and `Run.deny` take."""
    run_id: str
    """The run that made the call, which may be a delegated one."""
    name: str
    """The tool's."""
    args: dict[str, Any]


@dataclass(frozen=True, slots=True)
class PendingCall:
    """A tool call that raised `Deferred`, and waits for its result."""

    execution_id: str
    """What `Run.resolve` takes."""
    run_id: str
    """The run that made the call, which may be a delegated one."""
    name: str
    """The tool's."""
    args: dict[str, Any]


@dataclass(frozen=True, slots=True)
class WorkerInfo:
    """A worker process that has reported within the last lease."""

    name: str
    host: str
    pid: int
    queues: tuple[str, ...]
    concurrency: int
    """How many steps it can run at once."""
    active: int
    """How many it runs now."""
    consuming: bool
    """Whether it takes work from its queues, and is not merely alive."""


@dataclass(frozen=True, slots=True)
class QueueInfo:
    """The work that waits for one queue's workers."""

    name: str
    depth: int
    """Steps that are ready, and `waiting_runs`."""
    oldest_wait: float
    """Seconds."""
    workers: int
    """How many consume the queue."""
    waiting_runs: int = 0
    """Runs that wait to start. They count for the turns queue, and for any other that holds them back."""


@dataclass(frozen=True, slots=True)
class Overview:
    """The whole deployment at one moment."""

    workers: tuple[WorkerInfo, ...]
    queues: tuple[QueueInfo, ...]
    totals: dict[str, float]
    """Running totals: the `Usage` fields, `compactions`, and `runs_` with each final status."""
