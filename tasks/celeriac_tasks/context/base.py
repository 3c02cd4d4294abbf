"""What passes between a turn and context management."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from celeriac.errors import CeleriacError
from celeriac.messages import Message, Usage
from celeriac_tasks.context.memory import Memory

Notice = tuple[str, dict[str, Any]]
"""An event to emit: its type and data."""


class ContextError(CeleriacError):
    """No valid request can be made. The run fails with this message."""


@dataclass(frozen=True, slots=True)
class SummaryJob:
    """One summarizer call, run as its own task."""

    kind: Literal["summarize", "merge"]
    instructions: str
    prompt: str


@dataclass(frozen=True, slots=True)
class SummaryPart:
    """The outcome of a `SummaryJob`. `text` is None if it failed after its retries."""

    text: str | None
    usage: Usage
    error: str = ""
    overflow: bool = False
    refused: str = ""
    """The prompt, if it was too long, so that it alone can be split and sent again."""


@dataclass(frozen=True, slots=True)
class Situation:
    """A session just before a model call."""

    run_id: str
    messages: Sequence[Message]
    """The stored context, then every message added since. Instructions are not among them."""
    memory: Memory
    originals: Callable[[Sequence[int]], list[Message]]
    """Reads whole messages from the transcript by `seq`. Each call is a round trip to Redis."""
    parts: Sequence[SummaryPart] | None = None
    """Outcomes of the last `Summarize`, in job order. None if there was none, or its run ended first."""
    may_start_ahead: bool = False
    """Whether jobs can be run beside the model call."""
    ahead_is_open: bool = False
    """Whether the jobs of the last `Send.ahead` are still out."""
    ahead_parts: Sequence[SummaryPart] = ()
    """Their outcomes once they are back, in job order. Those of jobs that were given up are missing."""
    on_demand: bool = False
    """Whether the session is to be summarized whatever its size. No model call follows."""


@dataclass(frozen=True, slots=True)
class Send:
    """Call the model with `messages`."""

    messages: Sequence[Message]
    estimated_tokens: int
    memory: Memory
    context: Sequence[Message] | None = None
    """The context to store from now on. None leaves it as it is."""
    summary: str | None = None
    """A new summary for `session.summaries()`."""
    events: Sequence[Notice] = ()
    ahead: Sequence[SummaryJob] = ()
    """Jobs to run beside the call. A later turn gets their outcomes."""


@dataclass(frozen=True, slots=True)
class Summarize:
    """Run `jobs` in parallel, then ask again with their outcomes. With none, wait for the jobs ahead."""

    jobs: Sequence[SummaryJob]
    memory: Memory
    events: Sequence[Notice] = ()
    ahead: Sequence[SummaryJob] = ()
    """Jobs that start a round ahead, for the turn to wait for."""


class Archive(Protocol):
    """One session's originals, for the recall tools. Each method reads Redis."""

    def message(self, seq: int) -> Message | None:
        """The transcript's message at `seq`, or None if there is none."""
        ...

    def newest_first(self) -> Iterator[Message]:
        """The whole transcript, read a page at a time."""
        ...
