"""Checks what a user's own adapter returns, so that a mistake is reported where it was made."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from celeriac.messages import Message, Reasoning, ToolCall, Usage
from celeriac_tasks.providers.base import ModelReply, ModelRequest, OnText, Provider, ProviderError

_COUNTS = ("input_tokens", "output_tokens", "cached_tokens", "cache_write_tokens", "reasoning_tokens")


class _Field(NamedTuple):
    place: str
    value: object
    types: tuple[type, ...]


class CheckedProvider:
    """Stands in for a user's adapter, and has all of its attributes."""

    def __init__(self, adapter: Provider, name: str) -> None:
        self.__wrapped__ = adapter
        self._name = name

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)

    def complete(self, request: ModelRequest, on_text: OnText) -> ModelReply:
        """The adapter's reply, or a fatal `ProviderError` that names the first field of a wrong type."""

        def on_checked_text(text: object) -> None:
            # One thread joins the text of all streams, and would fail for all of them.
            if text and not isinstance(text, str):
                problem = f"it must be str, not {type(text).__name__}"
                raise ProviderError("fatal", f"the adapter {self._name} gave on_text bad text: {problem}")
            on_text(text if isinstance(text, str) else "")

        reply = self.__wrapped__.complete(request, on_checked_text)
        for place, value, types in _fields(reply):
            if not isinstance(value, types):
                problem = f"{place} must be {types[0].__name__}, not {type(value).__name__}"
                raise ProviderError("fatal", f"the adapter {self._name} returned a bad reply: {problem}")
        return reply


def _fields(reply: ModelReply) -> Iterator[_Field]:
    """Each value comes before its own fields, which are read only once it has passed."""
    yield _Field("reply", reply, (ModelReply,))
    yield _Field("usage", reply.usage, (Usage,))
    for count in _COUNTS:
        yield _Field(f"usage.{count}", getattr(reply.usage, count), (int, float))
    if reply.usage.cost is not None:
        yield _Field("usage.cost", reply.usage.cost, (float, int))
    message = reply.message
    yield _Field("message", message, (Message,))
    yield _Field("message.text", message.text, (str,))
    yield _Field("message.tool_calls", message.tool_calls or (), (tuple, list))
    for position, call in enumerate(message.tool_calls or ()):
        place = f"message.tool_calls[{position}]"
        yield _Field(place, call, (ToolCall,))
        yield _Field(f"{place}.id", call.id or "", (str, int))
        yield _Field(f"{place}.name", call.name, (str,))
        yield _Field(f"{place}.arguments", call.arguments, (dict,))
    yield _Field("message.reasoning", message.reasoning or (), (tuple, list))
    for position, block in enumerate(message.reasoning or ()):
        yield _Field(f"message.reasoning[{position}]", block, (Reasoning,))
        yield _Field(f"message.reasoning[{position}].text", block.text, (str,))
