"""Gives a chat model its own reasoning back, in the field that it came in."""

from collections.abc import Sequence
from dataclasses import replace

from celeriac.messages import Reasoning
from celeriac_tasks.providers.base import ModelRequest
from celeriac_tasks.providers.wire.jsonio import Json, without

TEXT_FIELDS = ("reasoning_content", "reasoning")
DETAILS = "reasoning_details"
TAGS = "content"


def field_of(block: Reasoning, model: str) -> str | None:
    """Where this model put the block. None if it is another model's, or the place is not known."""
    extra = block.extra or {}
    if extra.get("model") != model:
        return None
    return str(extra.get("field", DETAILS))


def put_back(entry: Json, blocks: Sequence[Reasoning], model: str) -> None:
    """Add the model's own blocks to an assistant message."""
    for block in blocks:
        field = field_of(block, model)
        if field == DETAILS:
            entry.setdefault(DETAILS, []).append(_detail(block))
        elif field == TAGS:
            entry["content"] = f"<think>{block.text}</think>\n\n{entry['content'] or ''}"
        elif field:
            entry[field] = entry.get(field, "") + block.text


def without_fields(request: ModelRequest) -> ModelRequest:
    """The request with no block that `field_of` can place."""
    messages = [
        replace(message, reasoning=tuple(replace(block, extra=None) for block in message.reasoning))
        for message in request.messages
    ]
    return replace(request, messages=messages)


def _detail(block: Reasoning) -> Json:
    detail = without(block.extra or {}, "model")
    if block.redacted:
        return detail | {"data": block.redacted}
    detail["summary" if detail.get("type") == "reasoning.summary" else "text"] = block.text
    return detail | ({"signature": block.signature} if block.signature else {})
