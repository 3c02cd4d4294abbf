"""What Redis holds for a run and for a step.

The Lua scripts read and write these as JSON objects with the same field names, and leave out a field that is
not set. Readers ignore fields that they do not know, and scripts keep them. Times are milliseconds since the
Unix epoch, by Redis's clock. Text of users and models is never parsed in Lua, so it is held as JSON in a string.
"""

from dataclasses import dataclass, field
from typing import Any, Literal, Self

from celeriac._support.codec import build, usage_to_dict
from celeriac.messages import Usage
from celeriac.results import Status

StepKind = Literal["turn", "tool", "summarize", "merge", "finish"]
StepState = Literal["approval", "held", "gate", "ready", "running", "timer", "child", "deferred"]


@dataclass(frozen=True, slots=True)
class TurnState:
    """What a run's turns remember from one to the next. It is dropped when the run ends."""

    model: int = 0
    """Which of the agent's models is in use: 0, or the number of a fallback."""
    stage: int = 0
    """How far the end of tool use has got; see `finalize.Stage`."""
    repairs: int = 0
    """Invalid typed answers that have gone back to the model."""
    guarded: int = 0
    """The last turn that the loop guard looked at."""
    fingerprint: str = ""
    """Of that turn's calls and results."""
    repeats: int = 0
    """How many turns running have had that fingerprint."""
    limits: dict[str, float] = field(default_factory=dict)
    """The lowest limits on tool calls that any of its turns' workers had."""
    refused: list[str] = field(default_factory=list)
    """The attachments that models have refused: a model's label, and a kind or the start of a digest."""
    omitted: str = ""
    """A fingerprint of the attachments that it last reported as replaced by notes."""
    gone: list[int] = field(default_factory=list)
    """The agent's models that turned out to be retired or to have no credit."""
    pauses: int = 0
    """How many replies running the provider has paused."""
    doubted: str = ""
    """An unexplained refusal, while a smaller request is tried in its place."""


@dataclass(frozen=True, slots=True)
class StepNote:
    """What one attempt at a step leaves for the next."""

    retries: int = 0
    """Failed attempts that count against the model's `max_retries` or the tool's `retries`."""
    mcp: int = 0
    """Attempts that could not reach an MCP server."""
    give_up: int = 0
    """When it stops waiting for its model's outage to end."""
    unsure: bool = False
    """Whether an attempt at the call timed out, so that it may have taken effect."""
    passes: int = 0
    """Workers in a row that lacked the step's agent or tool."""
    passed_seconds: float = 0
    """How long it has waited since, for one that has it."""
    bad: int = 0
    """Replies of the summary model that were no summary."""
    room: int = 0
    """The reply limit for the summary model, once it has been raised."""
    fallbacks: int = 0
    """How many of the agent's models a summary step has found retired or without credit."""
    usage: Usage = field(default_factory=Usage)
    """What a summary step has spent so far."""

    @classmethod
    def decode(cls, data: dict[str, Any] | None) -> Self:
        """The note in a step's stored JSON."""
        data = data or {}
        return build(cls, {**data, "usage": build(Usage, data.get("usage"))})


def set_fields(record: TurnState | StepNote) -> dict[str, Any]:
    """The record as stored: only the fields that differ from their default."""
    values = {name: getattr(record, name) for name in record.__slots__}
    if isinstance(record, StepNote):
        values["usage"] = usage_to_dict(record.usage)
    return {name: value for name, value in values.items() if value}


@dataclass(frozen=True, slots=True)
class TraceOrigin:
    """Where a delegated run hangs in its trace."""

    root: str | None = None
    """The run that a client submitted."""
    span: str | None = None
    """The fencing token of the attempt that delegated."""


@dataclass(slots=True)
class RunRecord:
    """One run, in the hash `runs`."""

    id: str
    agent: str
    session: str
    """Escaped, as it stands in keys."""
    status: Status
    """Never `waiting`, which readers work out from the run's steps."""
    created: int
    usage: Usage
    """With that of its summaries and delegated runs."""
    started: int | None = None
    """When its first turn was claimed."""
    resumed: int | None = None
    """The same, or when its first turn after a retry was claimed. The time limit counts from here."""
    finished: int | None = None
    turns: int = 0
    tool_calls: int = 0
    """Calls counted against `max_tool_calls`."""
    state: TurnState = field(default_factory=TurnState)
    limits: dict[str, float] = field(default_factory=dict)
    """The limits given at submission."""
    idempotency: str | None = None
    """Its idempotency key, escaped."""
    metadata: str | None = None
    """As JSON."""
    tags: list[str] = field(default_factory=list)
    """The facets under which the indexes list it, one for each pair of its metadata."""
    listed: Status | None = None
    """The status under which they list it."""
    deps: dict[str, str] | None = None
    """The `session` and `run` that hold its deps, which are an ancestor's if it was delegated."""
    instructions: bool = False
    """Whether its session holds instructions for it."""
    summarizes: bool = False
    """Whether it only summarizes its session. It then has no prompt."""

    priority: int = 0
    fairness: str | None = None
    """Its fairness key, escaped."""
    not_before: int | None = None
    """When it may start, until that time has come."""
    lined: bool = False
    """Whether it waits in its lane to be let in."""
    opening: int | None = None
    """The number of the turn that it was let in for, until that turn ends or backs off."""

    answer: int | str | None = None
    """The transcript position of its answer, or the field with a summary or an answer that was cut off."""
    output: str | None = None
    """The typed answer, as JSON."""
    error: str | None = None
    """Why it failed or was cancelled, as a JSON string."""
    finishes: int = 0
    """How many finish steps it has had. A run that is retried ends more than once."""

    max_tokens: float | None = None
    """This and the next two are the limits that the store enforces, as the last turn gave them."""
    max_cost: float | None = None
    timeout: int | None = None

    open: int | None = None
    """Steps of the current batch that have not ended."""
    permits: int | None = None
    """How many more of its tool calls may start now."""
    parts: bool = False
    """Whether a round of summary steps has outcomes for the next turn."""

    parent: str | None = None
    """The run that delegated to it."""
    parent_step: str | None = None
    """The call that waits for it."""
    ancestors: list[str] = field(default_factory=list)
    """The agents that delegated down to it."""

    first_event: str | None = None
    """This and the next bound its events in the session's stream."""
    last_event: str | None = None
    hooks: bool = False
    """Whether its agent has hooks."""
    hooked: str | None = None
    """The last event that hooks have been handed."""
    taken: dict[str, Any] | None = None
    """Who has such events in hand, and their request, which is answered again if its reply was lost."""
    traced: bool = False
    """Whether a worker that traces has had one of its steps."""
    trace: TraceOrigin | None = None

    @classmethod
    def decode(cls, data: dict[str, Any]) -> Self:
        """The record in stored JSON, which is used up."""
        data["usage"] = build(Usage, data["usage"])
        for name, part in (("state", TurnState), ("trace", TraceOrigin)):
            if name in data:
                data[name] = build(part, data[name])
        return build(cls, data)


@dataclass(slots=True)
class StepRecord:
    """One open step, in its session's hash `steps`. It is deleted when the step is committed."""

    id: str
    """The run's id, a hyphen, and what tells it from the run's other steps."""
    kind: StepKind
    queue: str
    """Without the namespace."""
    state: StepState
    """What it waits for: a person, a permit of its turn, a permit of its gate, a worker, its worker's commit,
    a moment, a delegated run, or an answer from elsewhere."""
    token: str = ""
    """The fencing token of the attempt that holds it."""
    holder: str | None = None
    """The worker process that made that attempt."""
    busy: bool = False
    """Whether that process takes turns, so that the step fills a slot that a new run could have."""
    stalled: bool = False
    """Whether it counts against its agent's window."""
    serial: int | None = None
    """That attempt's last commit, so that one which arrives twice is applied once."""
    streamed: bool = False
    """Whether that attempt has stored text, which is void if it fails."""
    failures: int = 0
    """Attempts that ended in an error."""
    crashes: int = 0
    """Attempts whose worker died."""
    note: StepNote = field(default_factory=StepNote)
    wake: int | None = None
    """When its timer ends."""
    gate: dict[str, Any] | None = None
    """The cluster-wide limit that it needs; see `Gate.encode`."""
    admitted: bool = False
    """Whether it holds a permit of that gate."""
    weight: int = 0
    """The tokens that its request counts as at that gate."""
    weighed: int | None = None
    """The second in which they are counted."""
    probe: int | None = None
    """Its number among the attempts that find out whether an outage is over, if it is one."""

    awaits: bool = False
    """Whether this turn's timer ends early, when its session's round of steps ahead does."""
    session: str | None = None
    """For a step ahead, which is kept apart from its session, that session. Escaped."""

    position: int = 0
    """A call's place for its result in the transcript, or a summary step's place in its round."""
    label: str = ""
    """The tool's name, where it is safe to show. For a step that outlives its run, the agent's id."""
    origin: int | None = None
    """The transcript position of the message that made the call."""
    stub: str = ""
    """An error result for the call, up to where its text goes."""
    idempotent: bool = False
    permit: bool = False
    """Whether it holds one of its turn's permits."""
    started: int | None = None
    """When the call was first claimed."""
    child: str | None = None
    """The run that the call delegated to."""
    edited: bool = False
    """Whether the call was approved with other arguments."""
    deferred: bool = False
    """Whether its tool has left the result to someone else."""
    answered: bool = False
    """Whether that result has come."""

    @classmethod
    def decode(cls, data: dict[str, Any]) -> Self:
        """The record in stored JSON, which is used up."""
        if "note" in data:
            data["note"] = StepNote.decode(data["note"])
        return build(cls, data)
