"""Converts between our messages and OpenAI's chat format, for `submit(history=)` and `export`."""

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from celeriac._support.bounds import (
    MAX_CALLS_PER_TURN,
    MAX_HISTORY_CHARS,
    MAX_HISTORY_MESSAGES,
    MAX_HISTORY_VALUES,
)
from celeriac._support.textfiles import (
    count_json_values,
    has_more_json_values,
    json_problem,
    read_text,
    within_memory,
)
from celeriac.errors import InputError
from celeriac.messages import Message, Reasoning, Role, ToolCall

OWN_KEY = "celeriac"
"""On a message or a call, it holds what OpenAI's format has no place for."""

_ROLES: dict[str, Role] = {
    "system": "system",
    "developer": "system",
    "user": "user",
    "assistant": "assistant",
    "tool": "tool",
    "function": "tool",
}
# Reasoning from compatible servers. No adapter has this provenance, so none sends it back as its own.
_IMPORTED = "imported"
_MAX_DEPTH = 100
# JSON takes up to six bytes to escape a character.
_MAX_FILE_BYTES = 6 * MAX_HISTORY_CHARS
_LIMITS = (
    f"The limit for a history is {MAX_HISTORY_MESSAGES:,} messages, {MAX_HISTORY_CHARS:,} characters "
    f"and {MAX_HISTORY_VALUES:,} JSON values"
)
_KINDS: dict[type, tuple[str, Any]] = {
    str: ("text", str),
    bool: ("true or false", bool),
    list: ("a list", list | tuple),
    dict: ("an object", Mapping),
}


class _Refused(Exception):
    """Why one message cannot be kept whole."""


def from_openai(history: Sequence[Mapping[str, Any]], prefix: str) -> list[Message]:
    """Messages in which each call has one result, directly after it and in call order."""
    if isinstance(history, str | bytes) or not isinstance(history, Sequence):
        raise InputError(f"history must be a list of messages, not {type(history).__name__}")
    if len(history) > MAX_HISTORY_MESSAGES:
        raise InputError(f"history has {len(history):,} messages; the limit is {MAX_HISTORY_MESSAGES:,}")
    return within_memory(lambda: _convert(history, prefix), "history", _LIMITS)


def _convert(history: Sequence[Mapping[str, Any]], prefix: str) -> list[Message]:
    reader = _Reader(prefix)
    messages: list[Message] = []
    batch = _Batch(0, 0, ())
    for index, entry in enumerate(history):
        try:
            message = reader.message(entry)
            if message.role == "tool":
                batch.answer(message, messages)
                continue
        except _Refused as refusal:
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
            raise _Refused(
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

    def message(self, entry: Any) -> Message:
        if not isinstance(entry, Mapping) and hasattr(entry, "model_dump"):
            entry = entry.model_dump(mode="json")  # The OpenAI SDK's replies are appended as they come.
        if not isinstance(entry, Mapping):
            raise _Refused(f"a message must be an object with role and content, not {type(entry).__name__}")
        written = self._get(entry, "role", str) or ""
        if not (role := _ROLES.get(written.strip().lower())):
            raise _Refused(f"role must be system, developer, user, assistant or tool, not {written[:80]!r}")
        if entry.get("audio"):
            raise _Refused("audio cannot be kept; only text can")
        calls = self._get(entry, "tool_calls", list) or []
        if legacy := entry.get("function_call"):
            calls = [*calls, {"function": legacy}]
        if calls and role != "assistant":
            raise _Refused("only an assistant message can have tool_calls")
        if len(calls) > MAX_CALLS_PER_TURN:
            raise _Refused(f"it has {len(calls):,} tool calls; the limit is {MAX_CALLS_PER_TURN:,}")
        refusal = self._get(entry, "refusal", str)
        if "content" not in entry and not calls and not refusal:
            raise _Refused("it has no content")
        own = self._get(entry, OWN_KEY, dict) or {}
        text = "\n".join(filter(None, (*self._texts(entry.get("content")), refusal)))
        name = self._get(entry, "name", str) or ""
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
        )

    def _texts(self, content: Any) -> Iterator[str]:
        if content is None:
            return
        if not isinstance(content, str | list | tuple):
            raise _Refused(f"content must be text or a list of parts, not {type(content).__name__}")
        for part in [content] if isinstance(content, str) else content:
            part = {"text": part} if isinstance(part, str) else part
            if not isinstance(part, Mapping):
                raise _Refused(f"a content part must be an object, not {type(part).__name__}")
            kind = self._get(part, "type", str) or "text"
            if kind not in ("text", "input_text", "output_text", "refusal"):
                raise _Refused(f"a content part of type {kind[:80]!r} cannot be kept; only text can")
            if (text := self._get(part, "refusal" if kind == "refusal" else "text", str)) is None:
                raise _Refused("a content part has no text")
            yield text

    def _call(self, entry: Any) -> ToolCall:
        function = self._get(entry, "function", dict) if isinstance(entry, Mapping) else None
        if not function:
            raise _Refused("a tool call must have a function with name and arguments")
        own = self._get(entry, OWN_KEY, dict) or {}
        if (name := self._get(function, "name", str)) is None or not (name or own.get("unnamed")):
            raise _Refused("a tool call has no function name")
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
                raise _Refused("a reasoning block must be an object")
            texts = {
                key: self._get(block, key, str) for key in ("text", "provenance", "signature", "redacted")
            }
            given = {key: value for key, value in texts.items() if value is not None}
            blocks.append(Reasoning(**given, extra=self._json(block, "extra")))
        for key in ("reasoning_content", "reasoning"):
            if not blocks and isinstance(entry.get(key), str) and entry[key]:
                blocks.append(Reasoning(self._get(entry, key, str), _IMPORTED))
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
            raise _Refused(f"{key} must be {name}, not {type(value).__name__}")
        if isinstance(value, str):
            self._spend(len(value))
        return value

    def _json(self, entry: Mapping[str, Any], key: str) -> dict[str, Any] | None:
        if (value := self._get(entry, key, dict)) is None:
            return None
        try:
            text = json.dumps(dict(value), ensure_ascii=False, allow_nan=False)
        except (TypeError, ValueError, RecursionError) as error:
            raise _Refused(f"{key} is not JSON data: {error}") from None
        self._spend(len(text))
        if (copy := self._parse(text)) is None:
            raise _Refused(f"{key} is nested deeper than the limit of {_MAX_DEPTH} levels")
        return copy

    def _parse(self, text: str) -> dict[str, Any] | None:
        self._values_left -= count_json_values(text, self._values_left)
        if self._values_left < 0:
            raise _Refused(f"the history passes the limit of {MAX_HISTORY_VALUES:,} JSON values here")
        return _parse_arguments(text)

    def _spend(self, chars: int) -> None:
        self._room -= chars
        if self._room < 0:
            raise _Refused(f"the history passes the limit of {MAX_HISTORY_CHARS:,} characters here")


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


def to_openai(messages: Sequence[Message]) -> list[dict[str, Any]]:
    """OpenAI chat messages, which `from_openai` reads back with nothing lost."""
    return [_export(message) for message in messages]


def _export(message: Message) -> dict[str, Any]:
    content = None if message.tool_calls and not message.text else message.text
    entry: dict[str, Any] = {"role": message.role, "content": content}
    if message.role == "tool":
        entry["tool_call_id"] = message.tool_call_id
    if message.name:
        entry["name"] = message.name
    if message.tool_calls:
        entry["tool_calls"] = [_export_call(call) for call in message.tool_calls]
    reasoning = [
        _given(**{item.name: getattr(block, item.name) for item in fields(block)})
        for block in message.reasoning
    ]
    own = _given(
        is_error=message.is_error or None,
        kind=message.kind or None,
        reasoning=reasoning or None,
        extra=message.extra,
    )
    return entry | _given(**{OWN_KEY: own or None})


def _export_call(call: ToolCall) -> dict[str, Any]:
    function = {"name": call.name, "arguments": json.dumps(call.arguments, ensure_ascii=False)}
    own = _given(malformed=call.malformed, extra=call.extra, unnamed=not call.name or None)
    return {"id": call.id, "type": "function", "function": function} | _given(**{OWN_KEY: own or None})


def _given(**values: Any) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def read_history(path: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """The messages in a JSON array, an object with `messages`, or JSON Lines."""
    return within_memory(lambda: _read_messages(path), str(path), _LIMITS)


def _read_messages(path: str | os.PathLike[str]) -> list[dict[str, Any]]:
    text = read_text(path, _MAX_FILE_BYTES)
    if has_more_json_values(text, MAX_HISTORY_VALUES):
        raise InputError(f"{path} holds too many JSON values. {_LIMITS}")
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
    space = re.compile(r"[\s\ufeff]*")
    messages: list[Any] = []
    whole = False
    end = 0
    while (start := space.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        try:
            value, end = decoder.raw_decode(text, start)
            found: Any = value.get("messages") if isinstance(value, dict) and "role" not in value else value
            if whole or (messages and isinstance(found, list)):
                raise ValueError("a second conversation starts here; a history is one conversation")
            whole = isinstance(found, list)
            messages += found if whole else [found]
            if not all(isinstance(item, dict) for item in (messages if whole else [found])):
                raise ValueError("expected messages, each an object with role and content")
            if len(messages) > MAX_HISTORY_MESSAGES:
                raise ValueError(f"more messages than the limit of {MAX_HISTORY_MESSAGES:,}")
        except json.JSONDecodeError as error:
            raise InputError(f"{path}, line {error.lineno}: {json_problem(error)}") from None
        except (ValueError, RecursionError) as error:
            problem = "the JSON is nested too deeply" if isinstance(error, RecursionError) else error
            raise InputError(f"{path}, line {text.count(chr(10), 0, start) + 1}: {problem}") from None
    if not end:
        raise InputError(f"{path} is empty; a history with no messages is written []")
    return messages


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"duplicate key {key[:80]!r} in the JSON that starts here")
        found[key] = value
    return found
