"""A conversation with its tool calls written out, for a request that may show no trace of tools."""

import json
from collections.abc import Sequence

from celeriac.messages import Message


def as_plain_text(messages: Sequence[Message]) -> list[Message]:
    """The messages, with each call and result as an ordinary message."""
    return [_as_text(message) for message in messages]


def _as_text(message: Message) -> Message:
    if message.role == "tool":
        return Message("user", f"[Result of {message.name}]\n{message.text}", attachments=message.attachments)
    if not message.tool_calls:
        return message
    calls = (
        f"[Called {call.name} with {json.dumps(call.arguments, ensure_ascii=False)}]"
        for call in message.tool_calls
    )
    return Message("assistant", "\n".join(filter(None, [message.text, *calls])))
