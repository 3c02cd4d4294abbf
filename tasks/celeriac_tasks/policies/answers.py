"""Finds the JSON in an answer that has more in it: fences, code, prose."""

import json
import re

_FENCE = re.compile(r"(`{3,}|~{3,})[ \t]*([\w+#-]*)[ \t]*\r?\n?")
_OPENING = re.compile(rf"{_FENCE.pattern}|[{{\[]")
_SURELY_JSON = re.compile(r'[\[\s]*(\{\s*"|\[\s*")')
_SPACE = re.compile(r"\s*")
_JSON_LABELS = ("", "json", "jsonc", "json5")
_MOST_OPENINGS = 500
_DECODER = json.JSONDecoder()


def candidates(text: str) -> list[str]:
    """The parts of `text` that may be the answer, in order. There is at least one.

    That is the last JSON block if there is one, and else each object or array in the prose. What is nested
    in JSON or stands in another language's block never counts.
    """
    text = text.strip()
    if _end_of_value(text, 0) == len(text):
        return [text]
    fenced: list[str] = []
    bare: list[str] = []
    position = 0
    for _ in range(_MOST_OPENINGS):
        if not (opening := _OPENING.search(text, position)):
            break
        start, position = opening.span()
        if opening[1]:
            body, position = _block(text, opening)
            label = opening[2].lower()
            if label in _JSON_LABELS and (label or _end_of_value(body, 0)):
                fenced.append(body)
        elif end := _end_of_value(text, start):
            bare.append(text[start:end])
            position = end
        elif _SURELY_JSON.match(text, start):
            # It is broken, and its parts must not pass for the whole. Only a block can follow it.
            bare = [text[start:]]
            fence = _FENCE.search(text, start)
            position = fence.start() if fence else len(text)
    return fenced[-1:] or bare or [text]


def _block(text: str, opening: re.Match[str]) -> tuple[str, int]:
    """A block's body, and where the block ends. A fence inside a JSON string does not close it."""
    start = _SPACE.match(text, opening.end()).end()  # type: ignore[union-attr]
    close = text.find(opening[1], _end_of_value(text, start) or start)
    if close < 0:
        return text[start:], len(text)
    return text[start:close].strip(), close + len(opening[1])


def _end_of_value(text: str, start: int) -> int | None:
    try:
        return _DECODER.raw_decode(text, start)[1]
    except (ValueError, RecursionError):
        return None
