"""Checks the ids, texts and JSON that callers pass."""

import math
from collections.abc import Mapping
from typing import Any

from celeriac._support import bounds
from celeriac._support.codec import dumps
from celeriac.errors import InputError

_DEEPEST = 100


def check_id(what: str, value: str) -> str:
    """The id, or `InputError`. `what` names it in the message."""
    if not isinstance(value, str) or not 0 < len(value) <= bounds.MAX_ID_CHARS:
        raise InputError(f"The {what} must be a string of 1 to {bounds.MAX_ID_CHARS} characters")
    return value


def check_text(what: str, text: str, *, allow_blank: bool = False) -> str:
    """The text, or `InputError`. `what` names it in the message."""
    if not isinstance(text, str):
        raise InputError(f"The {what} must be a string, not {type(text).__name__}")
    if len(text) > bounds.MAX_PROMPT_CHARS:
        raise InputError(f"The {what} has {len(text):,} characters; the limit is {bounds.MAX_PROMPT_CHARS:,}")
    if not allow_blank and (not text or text.isspace()):
        raise InputError(f"The {what} is empty")
    return text


def check_object(what: str, value: Mapping[str, Any], max_bytes: int) -> bytes:
    """The JSON of an object that will read back as it is, or `InputError`. No message quotes a value."""
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must be a JSON object, not {type(value).__name__}")
    encoded = dumps(_as_json(what, value, _DEEPEST))
    if len(encoded) > max_bytes:
        raise InputError(f"{what} takes {len(encoded):,} bytes as JSON; the limit is {max_bytes:,}")
    return encoded


def _as_json(what: str, value: Any, depth: int) -> Any:
    if depth < 0:
        raise InputError(f"{what} is nested deeper than the limit of {_DEEPEST} levels")
    if isinstance(value, Mapping):
        if not all(isinstance(key, str) for key in value):
            raise InputError(f"{what} has a key that is not a string")
        return {key: _as_json(what, item, depth - 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(what, item, depth - 1) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{what} holds NaN or infinity, which JSON does not have")
    if not isinstance(value, str | int | float | None):
        raise InputError(f"{what} holds a {type(value).__name__}, which is not JSON data")
    return value


def check_metadata(metadata: Mapping[str, str]) -> dict[str, str]:
    """A copy of the metadata, or `InputError`."""
    if not isinstance(metadata, Mapping):
        raise InputError(f"metadata must be a mapping, not {type(metadata).__name__}")
    if len(metadata) > bounds.MAX_METADATA_PAIRS:
        raise InputError(f"metadata has {len(metadata):,} keys; the limit is {bounds.MAX_METADATA_PAIRS}")
    for key, value in metadata.items():
        if not isinstance(key, str) or not 0 < len(key) <= bounds.MAX_METADATA_KEY_CHARS:
            raise InputError(
                f"A key of metadata must be a string of 1 to {bounds.MAX_METADATA_KEY_CHARS} characters"
            )
        if not isinstance(value, str):
            raise InputError(f"metadata[{key!r}] must be a string, not {type(value).__name__}")
        if len(value) > bounds.MAX_METADATA_VALUE_CHARS:
            limit = bounds.MAX_METADATA_VALUE_CHARS
            raise InputError(f"metadata[{key!r}] has {len(value):,} characters; the limit is {limit}")
    return dict(metadata)
