"""Reads the messages in a history file."""

import json
import os
import re
from typing import Any

from celeriac._support.bounds import MAX_HISTORY_CHARS, MAX_HISTORY_MESSAGES, MAX_HISTORY_VALUES
from celeriac._support.textfiles import has_more_json_values, json_problem, read_text, within_memory
from celeriac.errors import InputError
from celeriac.history.base import LIMITS

# JSON takes up to six bytes to escape a character.
_MAX_FILE_BYTES = 6 * MAX_HISTORY_CHARS


def read_history(path: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """The messages in a JSON array, the body of a request, or JSON Lines."""
    return within_memory(lambda: _read_messages(path), str(path), LIMITS)


def _read_messages(path: str | os.PathLike[str]) -> list[dict[str, Any]]:
    text = read_text(path, _MAX_FILE_BYTES)
    if has_more_json_values(text, MAX_HISTORY_VALUES):
        raise InputError(f"{path} holds too many JSON values. {LIMITS}")
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
    space = re.compile(r"[\s\ufeff]*")
    messages: list[Any] = []
    whole = False
    end = 0
    while (start := space.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        try:
            value, end = decoder.raw_decode(text, start)
            found: Any = _unwrapped(value)
            if whole or (messages and isinstance(found, list)):
                raise ValueError("a second conversation starts here; a history is one conversation")
            whole = isinstance(found, list)
            messages += found if whole else [found]
            if not all(isinstance(item, dict) for item in (messages if whole else [found])):
                raise ValueError("expected messages, each an object with role and content")
            if len(messages) > MAX_HISTORY_MESSAGES:
                raise ValueError(f"more messages than the limit of {MAX_HISTORY_MESSAGES:,}")
        except json.JSONDecodeError as error:
            raise InputError(f"{path}, line {error.lineno}: {json_problem(error)}") from None
        except (ValueError, RecursionError) as error:
            problem = "the JSON is nested too deeply" if isinstance(error, RecursionError) else error
            raise InputError(f"{path}, line {text.count(chr(10), 0, start) + 1}: {problem}") from None
    if not end:
        raise InputError(f"{path} is empty; a history with no messages is written []")
    return messages


def _unwrapped(value: Any) -> Any:
    """The messages of a request's body, after its system prompt. Any other value stays as it is."""
    if not isinstance(value, dict) or "role" in value:
        return value
    if "contents" in value:
        raise ValueError("this is Gemini's format, which is not read. Convert it to OpenAI's chat format")
    if value.get("previous_response_id") or (value.get("conversation") and "input" in value):
        raise ValueError("this Responses request goes on from messages that only OpenAI has")
    messages = value.get("messages", value.get("input"))
    if not isinstance(messages, list):
        return value if "type" in value else None
    prompts = (value.get(key) for key in ("system", "instructions"))
    return [{"role": "system", "content": prompt} for prompt in prompts if prompt] + messages


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"duplicate key {key[:80]!r} in the JSON that starts here")
        found[key] = value
    return found
