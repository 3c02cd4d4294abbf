"""Messages and other values as stored JSON."""

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

import orjson

from celeriac.attachments import Attachment
from celeriac.attachments.stored import StoredAttachment, described
from celeriac.messages import Message, Reasoning, ToolCall, Usage

R = TypeVar("R")

_encode = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode
_decode = json.JSONDecoder().decode


def dumps(value: Any) -> bytes:
    # UTF-8 cannot hold a lone surrogate, and its backslash form is a valid JSON escape.
    return _encode(value).encode("utf-8", "backslashreplace")


def loads(data: bytes | str) -> Any:
    return _decode(data.decode() if isinstance(data, bytes) else data)


def load_record(data: bytes) -> Any:
    """Like `loads` but quicker, for JSON that Lua wrote. That has no integer which orjson would round."""
    try:
        return orjson.loads(data)
    except orjson.JSONDecodeError:
        return loads(data)


def build(record: type[R], data: Mapping[str, Any] | None) -> R:
    """A dataclass from stored JSON, without the fields that a later release may have added.

    Lua cannot tell an empty object from an empty list, so either stands for no fields.
    """
    try:
        return record(**data or {})
    except TypeError:
        known = {field.name for field in fields(record)}  # type: ignore[arg-type]
        return record(**{name: value for name, value in (data or {}).items() if name in known})


def _set_fields(value: Message | Reasoning | ToolCall | Usage) -> dict[str, Any]:
    return {name: field for name in value.__slots__ if (field := getattr(value, name))}


def call_to_dict(call: ToolCall) -> dict[str, Any]:
    data = {"id": call.id, "name": call.name, **_set_fields(call)}
    if call.malformed is not None:
        data["malformed"] = call.malformed
    return data


def _reasoning_to_dict(block: Reasoning) -> dict[str, Any]:
    return {name: field for name in block.__slots__ if (field := getattr(block, name)) is not None}


def _attachment_to_dict(attachment: Attachment) -> dict[str, Any]:
    stored = described(attachment)
    return {field.name: getattr(stored, field.name) for field in fields(stored) if field.name != "data"}


def usage_to_dict(usage: Usage) -> dict[str, Any]:
    data = _set_fields(usage)
    if usage.cost is not None:
        data["cost"] = usage.cost
    return data


def message_to_dict(message: Message) -> dict[str, Any]:
    """Everything but `seq`, which is the message's key in the transcript, and its attachments' bytes."""
    data = _set_fields(message)
    data.pop("seq", None)
    if message.tool_calls:
        data["tool_calls"] = [call_to_dict(call) for call in message.tool_calls]
    if message.reasoning:
        data["reasoning"] = [_reasoning_to_dict(block) for block in message.reasoning]
    if message.attachments:
        data["attachments"] = [_attachment_to_dict(each) for each in message.attachments]
    return data


def message_from_dict(data: dict[str, Any]) -> Message:
    if "tool_calls" in data:
        data["tool_calls"] = tuple(build(ToolCall, call) for call in data["tool_calls"])
    if "reasoning" in data:
        data["reasoning"] = tuple(build(Reasoning, block) for block in data["reasoning"])
    if "attachments" in data:
        data["attachments"] = tuple(
            build(StoredAttachment, {**each, "data": b""}) for each in data["attachments"]
        )
    return build(Message, data)


def encode_message(message: Message) -> bytes:
    return dumps(message_to_dict(message))


def decode_message(data: bytes, seq: int | None = None) -> Message:
    stored = loads(data)
    stored["seq"] = seq
    return message_from_dict(stored)
