"""Decides what becomes of a message's reasoning when it is sent to a model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from celeriac.messages import Message, Reasoning
from celeriac_tasks.providers.base import ModelRequest

Accepts = Literal["own-issued", "tool-use-only", "never"]
_Origin = Literal["own", "unusable", "foreign", "stale"]
_Fate = Literal["native", "text", "drop"]

# What the target accepts and what the block is -> its fate by default, and with preserve_reasoning_as_text.
# An own block is unusable if it is unsigned (own-issued), or if the history has no call (tool-use-only).
_FATES: dict[tuple[Accepts, _Origin], tuple[_Fate, _Fate]] = {
    ("own-issued", "own"): ("native", "native"),
    ("own-issued", "unusable"): ("drop", "text"),
    ("own-issued", "foreign"): ("drop", "text"),
    ("own-issued", "stale"): ("drop", "drop"),
    ("tool-use-only", "own"): ("native", "native"),
    ("tool-use-only", "unusable"): ("drop", "drop"),
    ("tool-use-only", "foreign"): ("drop", "text"),
    ("never", "own"): ("drop", "text"),
    ("never", "foreign"): ("drop", "text"),
}
_CUT = "\n[...]\n"


@dataclass
class Carrier:
    """Applies the table to the messages of one request."""

    request: ModelRequest
    provenance: str
    accepts: Accepts

    def carry(
        self, message: Message, is_stale: Callable[[Reasoning], bool] | None = None
    ) -> tuple[list[Reasoning], str]:
        """The blocks to send natively, and the text to put in front of the message's own."""
        native, texts = [], []
        for block in message.reasoning:
            origin = self._origin(block)
            if origin == "own" and is_stale and is_stale(block):
                origin = "stale"
            fate = _FATES[self.accepts, origin][self.request.preserve_reasoning_as_text]
            if fate == "native":
                native.append(block)
            elif fate == "text" and (text := self._as_text(block)):
                texts.append(f"<thinking>{text}</thinking>")
        return native, "\n".join(texts) + ("\n" if texts and message.text else "")

    @cached_property
    def history_has_call(self) -> bool:
        return any(message.tool_calls for message in self.request.messages)

    def _origin(self, block: Reasoning) -> _Origin:
        if block.provenance != self.provenance:
            return "foreign"
        if self.accepts == "own-issued" and not _is_signed(block):
            return "unusable"
        if self.accepts == "tool-use-only" and not self.history_has_call:
            return "unusable"
        return "own"

    def _as_text(self, block: Reasoning) -> str:
        if block.redacted:
            return "[redacted]"
        text, limit = block.text, self.request.reasoning_text_chars
        if limit is None or len(text) <= limit:
            return text if text.strip() else ""
        room = limit - len(_CUT)
        if room < 2:
            return text[:limit]
        head = room * 7 // 10
        return text[:head] + _CUT + text[head - room :]


def without_signed(request: ModelRequest, provenance: str) -> ModelRequest | None:
    """The request without the provider's signed blocks, for when it refuses them. None if it has none."""
    messages = [
        replace(m, reasoning=tuple(b for b in m.reasoning if b.provenance != provenance or not _is_signed(b)))
        for m in request.messages
    ]
    return None if messages == list(request.messages) else replace(request, messages=messages)


def _is_signed(block: Reasoning) -> bool:
    return bool(block.signature or block.redacted)
