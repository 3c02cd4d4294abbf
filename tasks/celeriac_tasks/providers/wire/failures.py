"""Sorts every provider's errors into the four kinds, and reads how long to wait."""

import math
import re
import time
from collections.abc import Mapping
from email.utils import mktime_tz, parsedate_tz
from typing import Any

from celeriac._support.redaction import redact
from celeriac_tasks.providers.base import ErrorKind, ProviderError, Source
from celeriac_tasks.providers.wire import phrases
from celeriac_tasks.providers.wire.jsonio import deeper_than, dumps, loads

MAX_ERROR_BYTES = 64 * 1024
_MAX_MESSAGE_CHARS = 1000

_RETRIED_STATUSES = (408, 409, 424, 425, 498, 499)


class Rejection(ProviderError):
    """An error that the provider itself reported."""

    about_key = False


def rejection(
    body: Any, status: int | None = None, headers: Mapping[str, str] | None = None, server: str = ""
) -> Rejection:
    """The error for a response body.

    `status` is None for an error inside a 200 response. `server` holds the provider's name and host.
    """
    headers = headers or {}
    if isinstance(body, bytes):
        body = _parsed(body)
    detail = _innermost(body)
    whole = body if isinstance(body, str) else dumps(body)[:MAX_ERROR_BYTES].decode(errors="replace")
    evidence = f"{headers.get('x-amzn-errortype', '')} {_said(detail) or whole}"
    code = status or _status_in(detail)
    opening = f"HTTP {status}" if status else "error in the reply"
    if "location" in headers:
        opening += f" (redirect to {headers['location']}; check base_url)"
    # Redact before cutting, or half of a key could be left.
    message = " ".join(redact(_said(detail, with_labels=False) or whole).split())[:_MAX_MESSAGE_CHARS]
    kind, source = _diagnose(code, evidence, server)
    error = Rejection(
        kind, f"{opening}: {message or 'no details'}", retry_after(headers, whole), source=source
    )
    error.about_key = source != "model" and (code in (401, 403) or bool(phrases.BAD_KEY.search(evidence)))
    return error


def _diagnose(status: int | None, text: str, server: str) -> tuple[ErrorKind, Source]:
    """Words come before the status, which servers choose freely."""
    local = [words for name, words in phrases.PASSING_QUOTA_AT.items() if name in server]
    if any(words.search(text) for words in (phrases.PASSING_QUOTA, *local)):
        return "throttled", "service"
    if status == 402 or phrases.NO_CREDIT.search(text):
        return "fatal", "model"
    if status in (401, 403):
        return "fatal", "model" if phrases.NO_MODEL.search(text) else "service"
    if phrases.NEVER_FITS.search(text):
        return "overflow", "service"
    if status == 429 or phrases.THROTTLED.search(text):
        return "throttled", "service"
    if status == 413 or phrases.OVERFLOW.search(text):
        return "overflow", "service"
    if phrases.BAD_SAMPLE.search(text):
        return "transient", "service"
    if phrases.NO_ATTACHMENTS.search(text) or (status in (400, 422) and phrases.BAD_FILE.search(text)):
        return "fatal", "attachment"
    if status in _RETRIED_STATUSES or (status and status >= 500 and status != 501):
        return "transient", "service"
    if status in (404, 410) or phrases.NO_MODEL.search(text):
        return "fatal", "model"
    if phrases.BAD_KEY.search(text):
        return "fatal", "service"
    if status is None:
        return "fatal" if phrases.BAD_REQUEST.search(text) else "transient", "service"
    unexplained = status in (400, 422) and not phrases.NOT_ABOUT_SIZE.search(text)
    return "fatal", "unexplained" if unexplained else "service"


def _parsed(body: bytes) -> Any:
    try:
        document = loads(body)
        if not deeper_than(document, 32):
            return document
    except ValueError:
        pass
    return body[:MAX_ERROR_BYTES].decode(errors="replace")


def _innermost(body: Any) -> dict[str, Any]:
    if isinstance(body, list) and body:
        body = body[0]
    if not isinstance(body, dict):
        return {}
    return body["error"] if isinstance(body.get("error"), dict) else body


def _said(detail: dict[str, Any], with_labels: bool = True) -> str:
    """What the error says. Other fields are left out, since they can quote the conversation."""
    words = [detail.get(key) for key in ("message", "Message", "error", "detail")]
    if isinstance(detail.get("metadata"), dict):
        words.append(detail["metadata"].get("raw"))  # OpenRouter's copy of the upstream error.
    if with_labels and (any(isinstance(word, str) for word in words) or "code" in detail):
        words += [detail.get(key) for key in ("type", "code", "status", "help")]
        if isinstance(detail.get("details"), dict):
            words.append(detail["details"].get("error_code"))  # Anthropic's finer code.
    return " ".join(word[:MAX_ERROR_BYTES] for word in words if isinstance(word, str))


def _status_in(detail: dict[str, Any]) -> int | None:
    codes = (str(detail.get(key)) for key in ("status_code", "code", "status"))
    return next((int(code) for code in codes if re.fullmatch(r"[45][0-9][0-9]", code)), None)


def retry_after(headers: Mapping[str, str], body: str = "") -> float | None:
    """Seconds that the provider asks us to wait, if it says."""
    if (milliseconds := _seconds(headers.get("retry-after-ms"))) is not None:
        return milliseconds / 1000
    if (seconds := _seconds(headers.get("retry-after"))) is not None:
        return seconds
    if (until := _moment(headers.get("retry-after"))) is not None:
        # Measured on the server's clock, which may differ from ours.
        return max(0.0, until - (_moment(headers.get("date")) or time.time()))
    delay = re.search(r'"retryDelay":\s*"([0-9.]+)s"', body)  # Google's RetryInfo.
    return _seconds(delay[1]) if delay else None


def _seconds(text: str | None) -> float | None:
    try:
        seconds = float(text or "")
    except ValueError:
        return None
    return seconds if math.isfinite(seconds) and seconds >= 0 else None


def _moment(text: str | None) -> float | None:
    try:
        parts = parsedate_tz(text)
        return float(mktime_tz(parts)) if parts else None
    except (ValueError, OverflowError):
        return None
