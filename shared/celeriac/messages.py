"""The provider-neutral message model.

These are dataclasses, not pydantic models: they are built on every step, and their text may hold
lone surrogates, which pydantic refuses.
"""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Literal

from celeriac.attachments import Attachment

Role = Literal["system", "user", "assistant", "tool"]


class Kind(StrEnum):
    """The values of `Message.kind`: why Celeriac wrote or shortened a message."""

    NOTICE = "notice"
    """Tells the model something that holds for one run only."""
    SUMMARY = "summary"
    """Stands for the turns that were summarized."""
    DROPPED = "dropped"
    """Stands for turns that left the context with no summary."""
    CAPPED = "capped"
    """A tool result cut to its cap on arrival. The whole output is stored beside it."""
    ARCHIVED = "archived"
    """A tool result that a summary covers, cut to its id."""
    COMPRESSED = "compressed"
    """A tool result that the model has read, cut to its id."""
    COMPACTED = "compacted"
    """A long message of an old turn, cut to a few lines."""
    EXCERPT = "excerpt"
    """A message cut to its head and tail, so that the request fits."""
    CUSTOM = "custom"
    """A message that the agent's `compress` function changed."""


@dataclass(frozen=True, slots=True)
class Reasoning:
    """One block of a model's reasoning, as the adapter named in `provenance` received it."""

    text: str = ""
    provenance: str = ""
    signature: str | None = None
    redacted: str | None = None
    extra: dict[str, Any] | None = None
    """JSON that the adapter needs to send the block back."""


@dataclass(frozen=True, slots=True)
class ToolCall:
    """A model's request to run a tool."""

    id: str
    """The provider's id. It may be empty or repeated; `execution_id` never is."""
    name: str
    arguments: dict[str, Any] = field(default_factory=dict)
    execution_id: str = ""
    malformed: str | None = None
    """The argument text as received, if it was not a JSON object. `arguments` is then empty."""
    extra: dict[str, Any] | None = None


@dataclass(frozen=True, slots=True)
class Message:
    """One message of a transcript or context. A tool result has the role `tool`."""

    role: Role
    """`system`, `user`, `assistant` or `tool`."""
    text: str = ""
    tool_calls: tuple[ToolCall, ...] = ()
    """The calls that an assistant message makes. Their results follow it, in the same order."""
    reasoning: tuple[Reasoning, ...] = ()
    tool_call_id: str = ""
    """The provider's id of the call that this result answers."""
    name: str = ""
    """The tool that gave this result."""
    execution_id: str = ""
    """Celeriac's id of that call, which `Session.tool_output` takes."""
    is_error: bool = False
    kind: str = ""
    """Why Celeriac wrote or shortened the message (`notice`, `summary`, `capped`...); else empty."""
    run_id: str = ""
    """The run that a user message or notice belongs to."""
    extra: dict[str, Any] | None = None
    """JSON that an adapter needs to send the message back."""
    seq: int | None = field(default=None, compare=False)
    """Position in the transcript. None for a message that exists only in the context."""
    attachments: tuple[Attachment, ...] = ()
    """The images and PDFs of a user message or a tool result."""


@dataclass(frozen=True, slots=True)
class ToolSchema:
    """What a model is told about a tool."""

    name: str
    description: str
    parameters: dict[str, Any]


@dataclass(frozen=True, slots=True)
class Usage:
    """Tokens spent. Input includes the cached tokens, and output the reasoning tokens."""

    input_tokens: int = 0
    output_tokens: int = 0
    cached_tokens: int = 0
    cache_write_tokens: int = 0
    reasoning_tokens: int = 0
    cost: float | None = None
    """US dollars, for the calls whose model has a known price."""

    @property
    def total_tokens(self) -> int:
        """Input and output together."""
        return self.input_tokens + self.output_tokens

    def __add__(self, other: "Usage") -> "Usage":
        costs = [cost for cost in (self.cost, other.cost) if cost is not None]
        return Usage(
            self.input_tokens + other.input_tokens,
            self.output_tokens + other.output_tokens,
            self.cached_tokens + other.cached_tokens,
            self.cache_write_tokens + other.cache_write_tokens,
            self.reasoning_tokens + other.reasoning_tokens,
            sum(costs) if costs else None,
        )


def result_of(call: ToolCall, text: str, *, is_error: bool = False) -> Message:
    """The message that answers `call`."""
    return Message(
        "tool", text, tool_call_id=call.id, name=call.name, execution_id=call.execution_id, is_error=is_error
    )
