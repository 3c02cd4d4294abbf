"""Turns what a tool returns into the text that a model reads."""

import dataclasses
import json
from typing import Any

import orjson


def render_result(value: object) -> str:
    """The text that a model gets for a tool's return value: a string as it is, anything else as JSON.

    Dataclasses, pydantic models, dates and sets have a JSON form. Other objects become their `str()`.
    """
    if isinstance(value, str):
        return str.__str__(value)
    try:
        options = orjson.OPT_NON_STR_KEYS | orjson.OPT_SERIALIZE_NUMPY
        return orjson.dumps(value, default=_plain, option=options).decode()
    except TypeError:
        pass  # orjson refuses lone surrogates and integers past 64 bits.
    try:
        return json.dumps(value, default=_plain, ensure_ascii=False, separators=(",", ":"))
    except (TypeError, ValueError, RecursionError):
        return repr(value)


def _plain(value: Any) -> Any:
    from pydantic_core import to_jsonable_python

    if isinstance(value, bytes | bytearray):
        return value.decode(errors="backslashreplace")
    if isinstance(value, tuple | set | frozenset):
        return list(value)
    if dataclasses.is_dataclass(value):
        return {item.name: getattr(value, item.name) for item in dataclasses.fields(value)}
    return to_jsonable_python(value, fallback=_unknown)


def _unknown(value: Any) -> Any:
    return dict(value) if hasattr(value, "keys") and hasattr(value, "__getitem__") else str(value)
