"""Which blocks of the tools that Anthropic runs can go back to it."""

from collections.abc import Sequence
from dataclasses import replace

from celeriac.messages import Message
from celeriac_tasks.providers.base import ModelRequest
from celeriac_tasks.providers.wire.block_adapter import offers_hosted_tools
from celeriac_tasks.providers.wire.dialogue import PAUSED, hosted_blocks, sendable
from celeriac_tasks.providers.wire.jsonio import Json

CONTAINER = "container"
"""The key, in a message's `extra`, of the provider and the id of the container that its tools ran in."""


def left_out(request: ModelRequest, provenance: str) -> list[Json] | None:
    """The blocks that the API would not take back. None stands for all.

    A call and its result can lie in two messages, and a compaction or a cancelled run can leave one without
    the other. The API refuses that, but for a call that it is about to run.
    """
    if not offers_hosted_tools(request):
        return None
    messages = sendable(request)
    blocks = [block for message in messages if message.extra for block in hosted_blocks(message, provenance)]
    if not blocks:
        return []
    pending = [block for message in _open_turn(messages) for block in hosted_blocks(message, provenance)]
    called = set(map(_call_id, blocks))
    whole = called & (set(map(_answered_id, blocks)) | set(map(_call_id, pending)))
    return [
        each for each in blocks if _is_paired(each) and (_call_id(each) or _answered_id(each)) not in whole
    ]


def container_in_use(request: ModelRequest, provenance: str) -> str | None:
    """The container that an unfinished turn has to go on in."""
    if not any(message.extra and CONTAINER in message.extra for message in request.messages):
        return None
    for message in reversed(_open_turn(request.messages)):
        issuer, container = (message.extra or {}).get(CONTAINER, (None, None))
        if issuer == provenance:
            return str(container)
    return None


def without_blocks(request: ModelRequest, provenance: str) -> ModelRequest | None:
    """The request without these blocks, for when the API refuses them. None if it has none."""
    messages = [replace(m, extra=None) if hosted_blocks(m, provenance) else m for m in request.messages]
    return None if messages == list(request.messages) else replace(request, messages=messages)


def _open_turn(messages: Sequence[Message]) -> Sequence[Message]:
    """The messages at the end that the model is in the middle of: pauses, calls and their results."""
    start = len(messages)
    while start and _goes_on(messages[start - 1]):
        start -= 1
    return messages[start:]


def _goes_on(message: Message) -> bool:
    return message.role == "tool" or bool(message.tool_calls) or PAUSED in (message.extra or {})


def _is_paired(block: Json) -> bool:
    return bool(_call_id(block) or _answered_id(block))


def _call_id(block: Json) -> str:
    return str(block.get("id", "")) if block["type"].endswith("tool_use") else ""


def _answered_id(block: Json) -> str:
    return str(block.get("tool_use_id", ""))
