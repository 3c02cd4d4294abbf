"""Loads the Lua scripts and calls them."""

import hashlib
import json
import re
from collections.abc import Generator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import orjson
from redis.exceptions import NoScriptError

T = TypeVar("T")
Command: TypeAlias = tuple[str | bytes | int, ...]
Op: TypeAlias = Generator[Command | float, Any, T]
"""Yields a command and is sent its reply, or yields seconds to sleep."""

_FOLDER = Path(__file__).with_name("lua")


def _with_libraries(name: str, parts: dict[str, str]) -> dict[str, str]:
    """Add a file's text to `parts`, after that of the libraries on its `-- uses:` line."""
    text = (_FOLDER / f"{name}.lua").read_text()
    uses = re.search(r"^-- uses: (.*)$", text, re.MULTILINE)
    for library in uses[1].split() if uses else ():
        if f"lib/{library}" not in parts:
            _with_libraries(f"lib/{library}", parts)
    parts[name] = text
    return parts


@cache
def load(name: str) -> tuple[bytes, bytes]:
    """A script's digest, and its source with all that it uses."""
    parts = _with_libraries(name, _with_libraries("lib/index", {}))
    body = parts.pop(name)
    prelude = "".join(parts.values())
    source = (
        f"{prelude}local reply = (function()\n{body}end)()\nsettle()\nsave_runs()\nreturn reply\n".encode()
    )
    return hashlib.sha1(source, usedforsecurity=False).hexdigest().encode(), source


def script(name: str, namespace: str, /, **values: Any) -> Op[Any]:
    """Run a script, such as `client/cancel`. Each is called from one typed function, and from nowhere else.

    A None is left out of its input; bytes, at any depth, go as blobs.
    """
    document, blobs = _encode(present(values))
    digest, source = load(name)
    try:
        return (yield (b"EVALSHA", digest, b"0", namespace, document, *blobs))
    except NoScriptError:
        return (yield (b"EVAL", source, b"0", namespace, document, *blobs))


def _encode(values: dict[str, Any]) -> tuple[bytes | str, list[bytes]]:
    blobs: list[bytes] = []

    def blob(value: bytes) -> int:
        blobs.append(value)
        return len(blobs) + 2

    # orjson is several times as quick, but refuses a lone surrogate and writes infinity as null.
    with suppress(TypeError):
        if b"null" not in (document := orjson.dumps(values, blob, orjson.OPT_NON_STR_KEYS)):
            return document, blobs
    blobs.clear()
    return json.dumps(values, default=blob, separators=(",", ":")), blobs


def present(values: dict[str, Any]) -> dict[str, Any]:
    """Without the Nones, which Lua's JSON reader would turn into a value that counts as true."""
    return {name: value for name, value in values.items() if value is not None}


def pairs(flat: list[Any]) -> dict[str, Any]:
    """A hash as Redis lists it, or a reply that a script made with `named`."""
    return {name.decode(): value for name, value in zip(flat[::2], flat[1::2], strict=True)}


def milliseconds(seconds: float) -> int:
    """Scripts count time in whole milliseconds."""
    return round(seconds * 1000)
