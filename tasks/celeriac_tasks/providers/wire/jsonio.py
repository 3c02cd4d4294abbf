"""JSON as it goes to and comes from a provider."""

import json
import math
from typing import Any

import orjson

Json = dict[str, Any]


def dumps(value: Any) -> bytes:
    """Encode as valid UTF-8, with U+FFFD for each lone surrogate."""
    try:
        return orjson.dumps(value)
    except TypeError:  # A lone surrogate, an integer over 64 bits or a key that is not a string.
        text = json.dumps(value, ensure_ascii=False, separators=(",", ":"), default=str)
        return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace").encode()


def _finite(literal: str) -> float | str:
    number = float(literal)
    return number if math.isfinite(number) else literal


# For what orjson cannot do: it refuses lone surrogates and rounds long integers, and models produce both.
_decoder = json.JSONDecoder(parse_float=_finite, parse_constant=_finite, strict=False)
_DIGITS_AS_ZEROS = bytes.maketrans(b"123456789", b"000000000")
_LONG_NUMBER = b"0" * 19


def loads(data: bytes | str) -> Any:
    """Decode, or raise ValueError. A number that JSON cannot hold, such as NaN, becomes a string."""
    if isinstance(data, bytes) and data.translate(_DIGITS_AS_ZEROS).find(_LONG_NUMBER) < 0:
        try:
            return orjson.loads(data)
        except ValueError:
            pass
    text = data if isinstance(data, str) else data.decode("utf-8", "replace").removeprefix("\ufeff")
    try:
        return _decoder.decode(text)
    except RecursionError:
        raise ValueError("JSON nested too deeply") from None


def deeper_than(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    children = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(deeper_than(child, levels - 1) for child in children)


def merge(base: Json, overrides: Json) -> Json:
    """Merge mappings at every depth and join lists, changing neither side. None removes a key."""
    merged = dict(base)
    for key, value in overrides.items():
        if value is None:
            merged.pop(key, None)
        elif isinstance(value, dict) and isinstance(merged.get(key), dict):
            merged[key] = merge(merged[key], value)
        elif isinstance(value, list) and isinstance(merged.get(key), list):
            merged[key] = merged[key] + [item for item in value if item not in merged[key]]
        else:
            merged[key] = value
    return merged


def moved(options: Json, section: str, names: dict[str, str]) -> Json:
    """Move options from the top into `section`, under the names that they have there."""
    found = {new: options[old] for old, new in names.items() if old in options}
    return merge({section: found}, without(options, *names)) if found else dict(options)


def without(mapping: Json, *keys: str) -> Json:
    return {key: value for key, value in mapping.items() if key not in keys}
