"""What a provider adapter takes, returns and raises."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

from celeriac.errors import CeleriacError
from celeriac.messages import Message, ToolSchema, Usage

ErrorKind = Literal["throttled", "overflow", "transient", "fatal"]
Finish = Literal["stop", "tool_calls", "length", "refusal"]
OnText = Callable[[str], None]


@dataclass(frozen=True, slots=True)
class ModelRequest:
    instructions: str
    messages: Sequence[Message]
    tools: Sequence[ToolSchema] = ()
    allow_tools: bool = True
    """False forbids tool use but keeps the definitions."""
    max_tokens: int | None = None
    """When set, it wins over any reply limit in the model's options."""
    preserve_reasoning_as_text: bool = False
    reasoning_text_chars: int | None = None


@dataclass(frozen=True, slots=True)
class ModelReply:
    message: Message
    usage: Usage
    finish: Finish


class ProviderError(CeleriacError):
    """A model call that gave no reply. `kind` says what to do about it."""

    def __init__(self, kind: ErrorKind, message: str, retry_after: float | None = None) -> None:
        super().__init__(message)
        self.kind = kind
        self.retry_after = retry_after


class Provider(Protocol):
    """Built once per process from a `ModelConfig`, and called from many threads."""

    def complete(self, request: ModelRequest, on_text: OnText) -> ModelReply:
        """Make one attempt, without sleeping or retrying.

        Call `on_text` for every piece of a stream, with "" for a piece that holds no answer text.
        It raises when the run is cancelled; let that pass.
        """
        ...
