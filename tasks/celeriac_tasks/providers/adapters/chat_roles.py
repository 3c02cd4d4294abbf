"""Arranges chat messages for templates that need user and assistant to take turns."""

from celeriac_tasks.providers.wire.calls import BRIDGE
from celeriac_tasks.providers.wire.jsonio import Json

_OPENING = "(The conversation so far follows.)"


def alternating(messages: list[Json]) -> list[Json]:
    """Neighbours of one role are merged, and a gap is bridged. The given messages are not changed."""
    turns: list[Json] = []
    for message in messages:
        role, before = message["role"], turns[-1]["role"] if turns else "system"
        if role == before and role in ("user", "assistant"):
            turns[-1] = turns[-1] | message | {"content": _joined(turns[-1], message)}
            continue
        if (before, role) == ("system", "assistant"):
            turns.append({"role": "user", "content": _OPENING})
        elif (before, role) == ("tool", "user"):
            turns.append({"role": "assistant", "content": BRIDGE})
        turns.append(message)
    return turns


def parts_of(message: Json) -> list[Json]:
    """A message's content as a list of parts."""
    content = message["content"]
    if isinstance(content, list):
        return content
    return [{"type": "text", "text": content}] if content else []


def _joined(first: Json, second: Json) -> str | list[Json]:
    parts = parts_of(first) + parts_of(second)
    if all(part["type"] == "text" for part in parts):
        return "\n\n".join(part["text"] for part in parts)
    return parts
