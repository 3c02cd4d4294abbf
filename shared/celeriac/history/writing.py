"""Writes messages in OpenAI's chat format."""

import base64
import json
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from celeriac.attachments import Attachment
from celeriac.attachments.formats import PDF
from celeriac.history.base import OWN_KEY
from celeriac.messages import Message, ToolCall


def to_openai(messages: Sequence[Message]) -> list[dict[str, Any]]:
    """OpenAI chat messages, which `from_openai` reads back with nothing lost."""
    return [_export(message) for message in messages]


def _export(message: Message) -> dict[str, Any]:
    content: Any = None if message.tool_calls and not message.text else message.text
    attachments = [_export_attachment(each) for each in message.attachments]
    # In that format only a user message can hold them, so a result's go under our own key.
    if attachments and message.role == "user":
        texts = [{"type": "text", "text": message.text}] if message.text else []
        content, attachments = [*texts, *attachments], []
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
        attachments=attachments or None,
    )
    return entry | _given(**{OWN_KEY: own or None})


def _export_attachment(attachment: Attachment) -> dict[str, Any]:
    url = f"data:{attachment.media_type};base64,{base64.b64encode(attachment.data).decode()}"
    if attachment.media_type == PDF:
        return {"type": "file", "file": _given(filename=attachment.name or None, file_data=url)}
    own = {OWN_KEY: {"name": attachment.name}} if attachment.name else {}
    return {"type": "image_url", "image_url": {"url": url}, **own}


def _export_call(call: ToolCall) -> dict[str, Any]:
    function = {"name": call.name, "arguments": json.dumps(call.arguments, ensure_ascii=False)}
    own = _given(malformed=call.malformed, extra=call.extra, unnamed=not call.name or None)
    return {"id": call.id, "type": "function", "function": function} | _given(**{OWN_KEY: own or None})


def _given(**values: Any) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}
