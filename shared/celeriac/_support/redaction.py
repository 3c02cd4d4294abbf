"""Keeps API keys and passwords out of logs, events and errors."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from urllib.parse import quote, unquote

MASK = "***"
# Masking a very short value would garble ordinary words, and hide nothing.
_SHORTEST_SECRET = 6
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
        # An error may quote it with escapes, or without its "Bearer".
        forms = {data, repr(data)[1:-1], quote(data, safe="", errors="replace"), data.rpartition(" ")[2]}
        yield from (form for form in forms if len(form) >= _SHORTEST_SECRET)


def redact(text: str) -> str:
    """Mask known secrets, and the password of any URL."""
    for secret in sorted(_secrets | _passing_secrets.get(), key=len, reverse=True):
        text = text.replace(secret, MASK)
    return _URL_PASSWORD.sub(rf"\1{MASK}", text)
