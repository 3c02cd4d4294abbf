"""Keeps API keys and passwords out of logs, events and errors."""

import re
from urllib.parse import unquote

MASK = "***"
# Masking a very short value would garble ordinary words, and hide nothing.
_SHORTEST_SECRET = 6
_URL_PASSWORD = re.compile(
    r"(://[^/\s:@]*:|[?&](?:\w*password|\w*key|\w*token)=)((?<=:)[^\s/]+(?=@)|(?<==)[^\s&]+)"
)

_secrets: frozenset[str] = frozenset()


def keep_secret(value: str | None) -> None:
    """Have `redact` mask this value from now on."""
    global _secrets
    if value and len(value) >= _SHORTEST_SECRET and value not in _secrets:
        _secrets |= {value}


def keep_url_secret(url: str | None) -> None:
    for match in _URL_PASSWORD.finditer(url or ""):
        keep_secret(match[2])
        keep_secret(unquote(match[2]))


def redact(text: str) -> str:
    """Mask known secrets, and the password of any URL."""
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, MASK)
    return _URL_PASSWORD.sub(rf"\1{MASK}", text)
