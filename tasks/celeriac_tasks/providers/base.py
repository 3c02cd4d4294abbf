"""What a provider adapter takes, returns and raises."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from celeriac.errors import CeleriacError
from celeriac.messages import Message, ToolSchema, Usage

ErrorKind = Literal["throttled", "overflow", "transient", "fatal"]
"""Why a call gave no reply. `ProviderError` says what follows from each."""
Source = Literal["service", "connection", "reply", "attachment", "model", "unexplained"]
"""What failed. `ProviderError` explains each."""
Finish = Literal["stop", "tool_calls", "length", "refusal", "paused"]
"""Why a reply ended: it is complete, asks for tools, reached its token limit, was refused, or is to go on."""
OnText = Callable[[str], None]
"""Takes each piece of a reply's text as it arrives."""


@dataclass(frozen=True, slots=True)
class ModelRequest:
    """One call to a model, in no provider's format."""

    instructions: str
    """The system prompt. It may be empty."""
    messages: Sequence[Message]
    """The conversation, oldest first. Each tool result follows the message that made its call."""
    tools: Sequence[ToolSchema] = ()
    """The tools that the model is offered."""
    allow_tools: bool = True
    """False forbids tool use but keeps the definitions."""
    max_tokens: int | None = None
    """When set, it wins over any reply limit in the model's options."""
    preserve_reasoning_as_text: bool = False
    """Whether reasoning that the provider cannot take natively is sent as text."""
    reasoning_text_chars: int | None = None
    """The length above which reasoning that is sent as text is cut. None leaves it whole."""
    output_schema: dict[str, Any] | None = None
    """The JSON Schema of the answer, for a provider that can enforce one. The instructions give it too."""


@dataclass(frozen=True, slots=True)
class ModelReply:
    """What a model answered."""

    message: Message
    """The assistant's message, with its text, tool calls and reasoning."""
    usage: Usage
    """The tokens that the provider reported. `Usage()` if it reported none."""
    finish: Finish
    """Why the reply ended: `stop`, `tool_calls`, `length` or `refusal`; or `paused`, where the provider wants the
    message back as it is in order to go on."""


class ProviderError(CeleriacError):
    """A model call that gave no reply. `kind` says what to do about it.

    Args:
        kind: `throttled` and `transient` are retried up to the model's `max_retries`, and then the next
            fallback model is tried. `overflow` means that the request was too long, so a shorter one is
            made. `fatal` fails the run.
        message: The cause, for events and the run's error. It must hold no key.
        retry_after: The seconds that the provider asked to wait, in place of the usual back-off.
        source: What failed. The `service` is waited for up to `retry_seconds`, and so is a `connection` to
            a server that has answered before. A `reply` that is of no use is only retried. Where the
            server takes no `attachment`, the request is made again with notes in their place. A `model`
            that is retired or has no credit gives way to a fallback at once. An `unexplained` refusal of
            the largest request yet gets one try at a smaller size. These three go with `fatal`.
    """

    def __init__(
        self, kind: ErrorKind, message: str, retry_after: float | None = None, *, source: Source = "service"
    ) -> None:
        super().__init__(message)
        self.kind = kind
        self.retry_after = retry_after
        self.source = source


class Provider(Protocol):
    """An adapter for one model API. A model's `provider` names your own as `module:attribute`.

    That class or function is called with the `ModelConfig`. A worker process keeps the adapter, and calls
    it from many threads.
    """

    def complete(self, request: ModelRequest, on_text: OnText) -> ModelReply:
        """Make one attempt, without sleeping or retrying.

        Args:
            request: What to send.
            on_text: Call it for every piece of a stream, with "" for a piece that holds no answer text.
                It raises when the run is cancelled; let that pass.

        Returns:
            The whole reply, whether or not it was streamed.

        Raises:
            ProviderError: If the call gave no reply.
        """
        ...
