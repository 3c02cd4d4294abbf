"""Finds the exact values in a message: ids, codes, paths, URLs, addresses and dates."""

import re
from collections.abc import Iterator
from typing import Any

import orjson

from celeriac.messages import Message

_MAX_CHARS = 300
_MONTH = (
    r"(?:Jan(?:uary)?|Feb(?:ruary)?|Mar(?:ch)?|Apr(?:il)?|May|June?|July?|Aug(?:ust)?|Sep(?:t|tember)?"
    r"|Oct(?:ober)?|Nov(?:ember)?|Dec(?:ember)?)\b"
)
_DAY = r"\d{1,2}(?:st|nd|rd|th)?\b"
_STREET = r"(?:Street|St|Avenue|Ave|Road|Rd|Drive|Dr|Lane|Ln|Boulevard|Blvd|Way|Court|Place|Square)\b"
# Scripts that put spaces between words. Chinese text runs right up to an identifier.
_LETTER = r"A-Za-z0-9_\u00c0-\u052f"
_CANDIDATE = re.compile(
    rf"""
    (?P<prose>(?:(?![a-f]{{7}})[a-z]++[,.]?\s++)++)     # skipped in one match, for speed
    | (?P<url>[A-Za-z][A-Za-z0-9+]{{1,15}}://[^\s"'<>`\\\u3000-\u303f\uff00-\uffef]+)
    | (?P<phrase>
        {_MONTH}[ ]{_DAY}(?:,?[ ]\d{{4}}\b)? | {_DAY}[ ]{_MONTH}(?:,?[ ]\d{{4}}\b)?
        | \d{{1,5}}(?:[ ][A-Z][a-z]+){{1,3}}[ ]{_STREET}
        | (?:\+\d{{1,3}}[ ]?)?\(\d{{2,4}}\)[ ]?\d{{3,4}}[ -]\d{{3,4}}\b | \+\d{{1,3}}(?:[ ]\d{{2,4}}){{2,5}}\b
        | (?<=["'`])(?:~?/|[A-Z]:\\)[^"'`\n]{{1,120}}(?=["'`])
    )
    | (?P<word>[{_LETTER}@\#~/\\.+$-][{_LETTER}@\#~/\\.:+%$-]*)
    """,
    re.VERBOSE,
)
_QUANTITY = re.compile(
    r"\$.*|[-+]?\d{1,3}|[-+]?\d*\.\d+%?|\d+%|\d{1,3}-\d{1,2}|\d\d?:\d\d(:\d\d)?(\+\d|[ap]m)?"
    r"|[\d.]{1,5}(st|nd|rd|th|[ap]m|[mn]?s|min|h|[kmg]b?|x|px|-[a-z]+)"
)
_NAME = re.compile(
    r"""
    [A-Z]{3,} | [a-f]{7,}                  # a code; a hash that happens to have no digit
    | .*[^\W_]_+[^\W_].*                   # snake_case
    | .+@.+\..+                            # an email address
    | (~|\.\.?|[A-Za-z]:)?[/\\].*\w.* | .+[/\\].+[/\\].*    # a path
    | .*\w\w\.[a-z]{1,10} | .*[/\\].*\.\w+ | \.[a-z]{3,}    # a file or host
    | [A-Z]{2,}(-[A-Z]+)+
    """,
    re.VERBOSE,
)
_DIGIT = re.compile(r"\d")
_SLUG = re.compile(r"[A-Za-z]+([-:/.][A-Za-z]+)+")
_ID_KEY = re.compile(r"(.*_)?(id|ID|number|code|key|ref|sku|slug)|.*[a-z](Id|ID|Number|Code|Key)")
_PATH = re.compile(r"(~?/|[A-Z]:\\)[^\n\"]{1,120}")


def identifiers(message: Message) -> Iterator[str]:
    """In order of appearance, with repeats."""
    value: Any = message.text
    if value[:1] in ("{", "["):
        # Parsed, so that field names are not taken for values and escapes do not stick to them.
        try:
            value = orjson.loads(value)
        except orjson.JSONDecodeError:
            value = message.text
    yield from _in_value(value)
    for call in message.tool_calls:
        yield from _in_value(call.arguments)


def _in_value(root: Any) -> Iterator[str]:
    stack = [("", root)]
    while stack:
        key, value = stack.pop()
        if isinstance(value, dict):
            yield from (name for name in map(str, value) if _is_data_key(name))
            stack.extend((str(name), item) for name, item in reversed(value.items()))
        elif isinstance(value, list):
            stack.extend((key, item) for item in reversed(value))
        elif isinstance(value, str) or type(value) is int:
            text = str(value)
            if key and len(text) <= _MAX_CHARS and (_SLUG.fullmatch(text) or _PATH.fullmatch(text)):
                yield text
            elif len(text) <= 40 and text.isalnum() and not _is_identifier(text) and _ID_KEY.fullmatch(key):
                yield f"{key}={text}"
            else:
                yield from _in_text(text)


def _is_data_key(name: str) -> bool:
    """Mappings are often keyed by id or path. `address1` and `first_name` are only field names."""
    return not re.fullmatch(r"[A-Za-z_]*[a-z]\d?|.*\s.*", name, re.DOTALL) and _is_identifier(name)


def _in_text(text: str) -> Iterator[str]:
    for match in _CANDIDATE.finditer(text):
        found = match[0]
        if match.lastgroup == "word":
            found = found.rstrip(".:-+\\").lstrip("-").removeprefix("...")
            if _is_identifier(found) and not (
                text.startswith(('":', "':"), match.end()) and not _is_data_key(found)
            ):
                yield found
        elif match.lastgroup != "prose" and len(found) <= _MAX_CHARS:
            yield _trimmed(found) if match.lastgroup == "url" else found


def _is_identifier(word: str) -> bool:
    if not 3 <= len(word) <= _MAX_CHARS or (len(word) < 7 and word.isalpha() and not word.isupper()):
        return False
    if _DIGIT.search(word):
        return not _QUANTITY.fullmatch(word)
    return bool(_NAME.fullmatch(word))


def _trimmed(url: str) -> str:
    """Without the punctuation of the sentence or Markdown link around it."""
    unopened = {")": url.count(")") - url.count("("), "]": url.count("]") - url.count("[")}
    while url[-1] in ".,;:!?*}" or unopened.get(url[-1], 0) > 0:
        unopened[url[-1]] = unopened.get(url[-1], 0) - 1
        url = url[:-1]
    return url
