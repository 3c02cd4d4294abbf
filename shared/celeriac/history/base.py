"""What the readers and the writer of histories share."""

from collections.abc import Mapping
from typing import Any

from celeriac._support.bounds import MAX_HISTORY_CHARS, MAX_HISTORY_MESSAGES, MAX_HISTORY_VALUES

Entry = Mapping[str, Any]
"""A message, or a part of one, as JSON."""

OWN_KEY = "celeriac"
"""On a message, a call or a part, it holds what OpenAI's format has no place for."""
IMPORTED = "imported"
"""The provenance of reasoning from elsewhere. No adapter has it, so none sends that back as its own."""
LIMITS = (
    f"The limit for a history is {MAX_HISTORY_MESSAGES:,} messages, {MAX_HISTORY_CHARS:,} characters "
    f"and {MAX_HISTORY_VALUES:,} JSON values"
)


class Refused(Exception):
    """Why one message cannot be kept whole."""


def plain(value: Any) -> Any:
    """An SDK's object as JSON, since people append replies to a history as they come."""
    if not isinstance(value, Mapping) and hasattr(value, "model_dump"):
        return value.model_dump(mode="json")
    return value


def object_at(entry: Entry, key: str) -> Entry:
    """The object under `key`, or an empty one."""
    value = entry.get(key)
    return value if isinstance(value, Mapping) else {}


def list_at(entry: Entry, key: str) -> list[Entry]:
    """The objects listed under `key`, if it is set."""
    value = entry.get(key) or []
    if not isinstance(value, list | tuple) or not all(isinstance(item, Mapping) for item in value):
        raise Refused(f"{key} must be a list of objects")
    return list(value)
