"""Reads what a command is given: prompts, JSON and pairs, from arguments, files and standard input."""

import json
import os
import sys
from pathlib import Path
from typing import Any

from celeriac._support.bounds import (
    MAX_DEPS_BYTES,
    MAX_HISTORY_MESSAGES,
    MAX_HISTORY_VALUES,
    MAX_PROMPT_CHARS,
)
from celeriac._support.checks import check_text
from celeriac._support.pairs import unique
from celeriac._support.textfiles import decode_text, has_more_json_values, json_problem, read_bytes
from celeriac.errors import InputError

STDIN = Path("-")
_MAX_PROMPT_BYTES = 4 * MAX_PROMPT_CHARS + 4
_MAX_DEPS_FILE_BYTES = 8 * MAX_DEPS_BYTES  # Indentation and UTF-16 take room that is not stored.


def read_prompt(prompt: str | None, file: Path | None, *, allow_blank: bool = False) -> str:
    """The prompt from the argument, the file or standard input."""
    if prompt is not None and file is not None:
        raise InputError("Give a prompt or --prompt-file, not both")
    if prompt is None and file is None and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError("No prompt: give it as an argument, with --prompt-file, or on standard input")
    if prompt is None or prompt == "-":
        prompt = _read(file or STDIN, _MAX_PROMPT_BYTES).rstrip("\n")
    return check_text("prompt", prompt, allow_blank=allow_blank)


def read_deps(text: str | None, file: Path | None) -> dict[str, Any] | None:
    """The object that `--deps` or `--deps-file` gives. No error quotes it."""
    if file is None:
        return None if text is None else read_object("--deps", text)
    if text is not None:
        raise InputError("Give --deps or --deps-file, not both")
    if str(file).lstrip().startswith("{") and not os.path.exists(file):
        raise InputError("--deps-file takes a file's path. Give JSON itself with --deps")
    return read_object(name_of(file), _read(file, _MAX_DEPS_FILE_BYTES))


def read_object(what: str, text: str) -> dict[str, Any]:
    """The JSON object in `text`. `what` names it in an error, which quotes no value."""
    try:
        value = parse_json(text)
    except InputError as error:
        raise InputError(f"{what}: {error}") from None
    if not isinstance(value, dict):
        raise InputError(f'{what} must be a JSON object, such as {{"key": "value"}}')
    return value


def parse_json(text: str) -> Any:
    """The value in `text`, within the bound on its size. A key may come only once."""
    if has_more_json_values(text, MAX_HISTORY_VALUES):
        raise InputError(
            f"the JSON passes the limit of {MAX_HISTORY_VALUES:,} JSON values "
            f"(a history holds up to {MAX_HISTORY_MESSAGES:,} messages)"
        )
    try:
        return json.loads(text, object_pairs_hook=unique)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        place = f"line {error.lineno} is " if "\n" in text.strip() else ""
        raise InputError(place + json_problem(error)) from None
    except (ValueError, RecursionError):
        raise InputError("the JSON is nested too deeply, or has too long a number") from None


def name_of(path: Path) -> str:
    """What messages call the file."""
    return "Standard input" if path == STDIN else str(path)


def read_input(path: Path, max_bytes: int) -> bytes | bytearray:
    """The bytes of a file, or for `-` of standard input."""
    if path != STDIN:
        return read_bytes(path, max_bytes)
    data = sys.stdin.buffer.read(max_bytes + 1) if sys.stdin else b""
    if len(data) > max_bytes:
        raise InputError(f"{name_of(path)} is larger than the limit of {max_bytes:,} bytes")
    return data


def _read(path: Path, max_bytes: int) -> str:
    return decode_text(read_input(path, max_bytes), name_of(path))
