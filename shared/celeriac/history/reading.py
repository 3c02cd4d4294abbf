"""Checks a history, and turns it into our messages."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from celeriac._support.bounds import (
    MAX_CALLS_PER_TURN,
    MAX_HISTORY_CHARS,
    MAX_HISTORY_MESSAGES,
    MAX_HISTORY_VALUES,
)
from celeriac._support.textfiles import (
    count_json_values,
    within_memory,
)
from celeriac.attachments.limits import MAX_HISTORY_BYTES, MAX_PER_MESSAGE
from celeriac.attachments.stored import StoredAttachment
from celeriac.errors import InputError
from celeriac.history import parts
from celeriac.history.base import IMPORTED, LIMITS, OWN_KEY, Refused
from celeriac.history.dialects import as_chat
from celeriac.messages import Message, Reasoning, Role, ToolCall

_ROLES: dict[str, Role] = {
    "system": "system",
    "developer": "system",
    "user": "user",
    "human": "user",
    "assistant": "assistant",
    "ai": "assistant",
    "tool": "tool",
    "function": "tool",
}
_MAX_DEPTH = 100
_KINDS: dict[type, tuple[str, Any]] = {
    str: ("text", str),
    bool: ("true or false", bool),
    list: ("a list", list | tuple),
    dict: ("an object", Mapping),
}


def from_openai(history: Sequence[Mapping[str, Any]], prefix: str) -> list[Message]:
    """Messages in which each call has one result, directly after it and in call order."""
    if isinstance(history, str | bytes) or not isinstance(history, Sequence):
        raise InputError(f"history must be a list of messages, not {type(history).__name__}")
    if len(history) > MAX_HISTORY_MESSAGES:
        raise InputError(f"history has {len(history):,} messages; the limit is {MAX_HISTORY_MESSAGES:,}")
    return within_memory(lambda: _convert(history, prefix), "history", LIMITS)


def _convert(history: Sequence[Mapping[str, Any]], prefix: str) -> list[Message]:
    reader = _Reader(prefix)
    messages: list[Message] = []
    batch = _Batch(0, 0, ())
    for index, entry in as_chat(history):
        try:
            message = reader.message(entry)
            if message.role == "tool":
                batch.answer(message, messages)
                continue
        except Refused as refusal:
            raise InputError(f"history[{index}]: {refusal}") from None
        messages.append(message)
        # Text may come between a call and its result. The next reply may not.
        if message.role == "assistant":
            batch.close()
            batch = _Batch(index, len(messages), message.tool_calls)
            messages += [message] * len(message.tool_calls)
    batch.close()
    return messages


class _Batch:
    """The calls of one assistant message, and the places kept for their results."""

    def __init__(self, index: int, start: int, calls: Sequence[ToolCall]) -> None:
        self._index = index
        self._open: dict[str, list[tuple[int, ToolCall]]] = {}
        for place, call in enumerate(calls, start):
            self._open.setdefault(call.id, []).append((place, call))

    def answer(self, result: Message, messages: list[Message]) -> None:
        if not (waiting := self._open.get(result.tool_call_id)):
            raise Refused(
                f"the tool result with tool_call_id {result.tool_call_id[:80]!r} answers no open call of "
                "the assistant message before it"
            )
        # Where ids repeat, the tool's name decides, and then the order.
        place, call = waiting.pop(next((i for i, (_, c) in enumerate(waiting) if c.name == result.name), 0))
        messages[place] = replace(result, name=call.name, execution_id=call.execution_id)

    def close(self) -> None:
        for waiting in self._open.values():
            for _, call in waiting:
                raise InputError(
                    f"history[{self._index}]: the call to {call.name[:80]!r} (id {call.id[:80]!r}) has no "
                    "result. Add a tool message for it, or remove the call"
                )


class _Reader:
    """Reads single messages, numbering their calls and counting their text."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._calls = 0
        self._room = MAX_HISTORY_CHARS
        self._values_left = MAX_HISTORY_VALUES
        self._bytes_left = MAX_HISTORY_BYTES
        self._contents: dict[str, bytes] = {}

    def message(self, entry: Mapping[str, Any]) -> Message:
        written = self._get(entry, "role", str) or ""
        if not (role := _ROLES.get(written.strip().lower())):
            raise Refused(f"role must be system, developer, user, assistant or tool, not {written[:80]!r}")
        if entry.get("audio"):
            raise Refused("audio cannot be kept; only text, images and PDFs can")
        calls = self._get(entry, "tool_calls", list) or []
        if legacy := entry.get("function_call"):
            calls = [*calls, {"function": legacy}]
        if calls and role != "assistant":
            raise Refused("only an assistant message can have tool_calls")
        if len(calls) > MAX_CALLS_PER_TURN:
            raise Refused(f"it has {len(calls):,} tool calls; the limit is {MAX_CALLS_PER_TURN:,}")
        refusal = self._get(entry, "refusal", str)
        if "content" not in entry and not calls and not refusal:
            raise Refused("it has no content")
        own = self._get(entry, OWN_KEY, dict) or {}
        texts, attachments = self._content(entry, own)
        if attachments and role not in ("user", "tool"):
            raise Refused("only a user message or a tool result can have images or files")
        text = "\n".join(filter(None, (*texts, refusal)))
        name = self._get(entry, "name", str) or self._get(entry, "tool_name", str) or ""
        return Message(
            role,
            text,
            tool_calls=tuple(map(self._call, calls)),
            reasoning=self._reasoning(entry, own),
            tool_call_id=self._id(entry, "tool_call_id") if role == "tool" else "",
            name=name,
            is_error=bool(self._get(own, "is_error", bool) or self._get(entry, "is_error", bool)),
            kind=self._get(own, "kind", str) or "",
            extra=self._json(own, "extra"),
            attachments=tuple(attachments),
        )

    def _content(
        self, entry: Mapping[str, Any], own: Mapping[str, Any]
    ) -> tuple[list[str], list[StoredAttachment]]:
        images = map(parts.from_ollama, self._get(entry, "images", list) or ())
        apart = self._get(own, "attachments", list) or ()
        texts, attachments = [], []
        for part in map(parts.read, [*parts.listed(entry.get("content")), *apart, *images]):
            if isinstance(part, str):
                self._spend(len(part))
                texts.append(part)
            else:
                attachments.append(self._once(part))
            if len(attachments) > MAX_PER_MESSAGE:
                raise Refused(f"it has more attachments than the limit of {MAX_PER_MESSAGE}")
        return texts, attachments

    def _once(self, attachment: StoredAttachment) -> StoredAttachment:
        """Bytes that come again take no more room, here or in the store."""
        if attachment.digest not in self._contents:
            self._contents[attachment.digest] = attachment.data
            self._bytes_left -= attachment.size
        if self._bytes_left < 0:
            raise Refused(f"the history passes the limit of {MAX_HISTORY_BYTES:,} bytes of attachments here")
        return replace(attachment, data=self._contents[attachment.digest])

    def _call(self, entry: Any) -> ToolCall:
        function = self._get(entry, "function", dict) if isinstance(entry, Mapping) else None
        if not function:
            raise Refused("a tool call must have a function with name and arguments")
        own = self._get(entry, OWN_KEY, dict) or {}
        if (name := self._get(function, "name", str)) is None or not (name or own.get("unnamed")):
            raise Refused("a tool call has no function name")
        arguments: dict[str, Any] = {}
        malformed = self._get(own, "malformed", str)
        if not isinstance(function.get("arguments"), str):
            arguments = self._json(function, "arguments") or {}
        elif (text := self._get(function, "arguments", str)).strip():
            parsed = self._parse(text)
            arguments, malformed = ({}, text) if parsed is None else (parsed, malformed)
        self._calls += 1
        execution_id = f"{self._prefix}-h{self._calls}"
        return ToolCall(
            self._id(entry, "id"), name, arguments, execution_id, malformed, self._json(own, "extra")
        )

    def _reasoning(self, entry: Mapping[str, Any], own: Mapping[str, Any]) -> tuple[Reasoning, ...]:
        blocks = []
        for block in self._get(own, "reasoning", list) or ():
            if not isinstance(block, Mapping):
                raise Refused("a reasoning block must be an object")
            texts = {
                key: self._get(block, key, str) for key in ("text", "provenance", "signature", "redacted")
            }
            given = {key: value for key, value in texts.items() if value is not None}
            blocks.append(Reasoning(**given, extra=self._json(block, "extra")))
        for key in ("reasoning_content", "reasoning", "thinking"):
            if not blocks and isinstance(entry.get(key), str) and entry[key]:
                blocks.append(Reasoning(self._get(entry, key, str), IMPORTED))
        return tuple(blocks)

    def _id(self, entry: Mapping[str, Any], key: str) -> str:
        value = entry.get(key)
        return (
            str(value)
            if type(value) is int and value.bit_length() < 128
            else self._get(entry, key, str) or ""
        )

    def _get(self, entry: Mapping[str, Any], key: str, kind: type) -> Any:
        value = entry.get(key)
        name, accepted = _KINDS[kind]
        if value is not None and not isinstance(value, accepted):
            raise Refused(f"{key} must be {name}, not {type(value).__name__}")
        if isinstance(value, str):
            self._spend(len(value))
        return value

    def _json(self, entry: Mapping[str, Any], key: str) -> dict[str, Any] | None:
        if (value := self._get(entry, key, dict)) is None:
            return None
        try:
            text = json.dumps(dict(value), ensure_ascii=False, allow_nan=False)
        except (TypeError, ValueError, RecursionError) as error:
            raise Refused(f"{key} is not JSON data: {error}") from None
        self._spend(len(text))
        if (copy := self._parse(text)) is None:
            raise Refused(f"{key} is nested deeper than the limit of {_MAX_DEPTH} levels")
        return copy

    def _parse(self, text: str) -> dict[str, Any] | None:
        self._values_left -= count_json_values(text, self._values_left)
        if self._values_left < 0:
            raise Refused(f"the history passes the limit of {MAX_HISTORY_VALUES:,} JSON values here")
        return _parse_arguments(text)

    def _spend(self, chars: int) -> None:
        self._room -= chars
        if self._room < 0:
            raise Refused(f"the history passes the limit of {MAX_HISTORY_CHARS:,} characters here")


def _parse_arguments(text: str) -> dict[str, Any] | None:
    """The object in `text`, or None unless it can be stored and sent again as JSON."""
    try:
        value = json.loads(text)
        json.dumps(value, allow_nan=False)
    except (ValueError, RecursionError):
        return None
    level = [value]
    for _ in range(_MAX_DEPTH):
        groups = (
            item.values() if isinstance(item, dict) else item
            for item in level
            if isinstance(item, dict | list)
        )
        if not (level := [child for group in groups for child in group]):
            return value if isinstance(value, dict) else None
    return None
