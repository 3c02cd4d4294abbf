"""Keeps API keys and passwords out of logs, events and errors."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from os.path import commonprefix
from typing import Any
from urllib.parse import quote, quote_plus, unquote

MASK = "***"
# Masking a very short value would garble ordinary words, and hide nothing.
_SHORTEST_SECRET = 6
_SHORTEST_PIECE = 16
_URL_PASSWORD = re.compile(
    r"(://[^/\s:@]*:|[?&](?:\w*password|\w*key|\w*token)=)((?<=:)[^\s/]+(?=@)|(?<==)[^\s&]+)"
)

_secrets: frozenset[str] = frozenset()
_passing_secrets: ContextVar[frozenset[str]] = ContextVar("passing_secrets", default=frozenset())


def keep_secret(value: str | None) -> None:
    """Have `redact` mask this value from now on."""
    global _secrets
    if value and len(value) >= _SHORTEST_SECRET and value not in _secrets:
        _secrets |= {value}


def keep_url_secret(url: str | None) -> None:
    for match in _URL_PASSWORD.finditer(url or ""):
        keep_secret(match[2])
        keep_secret(unquote(match[2]))


@contextmanager
def keeping_secret(data: Any) -> Iterator[None]:
    """Have `redact` mask every text in this JSON data, within the block and what it starts."""
    reset = _passing_secrets.set(frozenset(_texts(data)))
    try:
        yield
    finally:
        _passing_secrets.reset(reset)


def _texts(data: Any) -> Iterator[str]:
    if isinstance(data, dict | list):
        for item in data.values() if isinstance(data, dict) else data:
            yield from _texts(item)
    elif isinstance(data, str) and len(data) >= _SHORTEST_SECRET:
        yield data


def _forms(secret: str) -> Iterator[str]:
    """An error may quote it with escapes, or without its "Bearer"."""
    raw = secret.encode(errors="replace")
    escaped = repr(secret)[1:-1], repr(raw)[2:-1], quote(raw), quote(raw, safe=""), quote_plus(raw)
    as_json = (json.dumps(secret, ensure_ascii=is_ascii)[1:-1] for is_ascii in (True, False))
    forms = {secret, *escaped, *as_json, secret.rpartition(" ")[2]}
    return (form for form in forms if len(form) >= _SHORTEST_SECRET)


def _mask_starts(text: str, secret: str) -> str:
    """Mask each place where the text has the start of the secret, as far as the two agree."""
    pieces, done = [], 0
    while (at := text.find(secret[:_SHORTEST_PIECE], done)) >= 0:
        pieces += [text[done:at], MASK]
        done = at + len(commonprefix([secret, text[at : at + len(secret)]]))  # noqa: RUF071 - Not paths.
    return "".join(pieces) + text[done:]


def redact(text: str) -> str:
    """Mask known secrets, and the password of any URL."""
    passing = {form for secret in _passing_secrets.get() for form in _forms(secret)}
    for secret in sorted(_secrets | passing, key=len, reverse=True):
        text = text.replace(secret, MASK)
    # Python and pydantic shorten a long value in an error, to its start or its two ends.
    for secret in passing:
        if secret[:_SHORTEST_PIECE] in text:
            text = _mask_starts(text, secret)
        if secret[-_SHORTEST_PIECE:] in text:
            text = _mask_starts(text[::-1], secret[::-1])[::-1]
    return _URL_PASSWORD.sub(rf"\1{MASK}", text)
