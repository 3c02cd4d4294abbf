"""Getting an answer from a model whose tool use is over."""

import json
from collections.abc import Sequence
from enum import IntEnum

from celeriac.messages import Message
from celeriac.store.steps import TurnStep

ANSWER_NOW = "Do not call any more tools. Answer directly now, with the information that you have."


class Stage(IntEnum):
    OPEN = 0
    NO_TOOLS = 1
    """Requests forbid tool use but keep the definitions."""
    PLAIN_TEXT = 2
    """The model called tools anyway, so the next request shows no trace of them."""


def add_notice(step: TurnStep, text: str) -> None:
    """Tell the model something that holds only for this run."""
    step.append(Message("system", text, kind="notice", run_id=step.run_id))


def as_plain_text(messages: Sequence[Message]) -> list[Message]:
    return [_as_text(message) for message in messages]


def _as_text(message: Message) -> Message:
    if message.role == "tool":
        return Message("user", f"[Result of {message.name}]\n{message.text}")
    if not message.tool_calls:
        return message
    calls = (
        f"[Called {call.name} with {json.dumps(call.arguments, ensure_ascii=False)}]"
        for call in message.tool_calls
    )
    return Message("assistant", "\n".join(filter(None, [message.text, *calls])))
