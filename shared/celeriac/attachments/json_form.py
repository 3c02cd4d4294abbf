"""Reads attachments that came as JSON, as the arguments of a Celery task do."""

import base64
from collections.abc import Mapping
from typing import Any

from celeriac.attachments.attachment import Attachment, checked_type
from celeriac.errors import InputError

_KEYS = {"data", "media_type", "name"}
_FORM = "an object with data in base64, media_type and name"


def from_json(given: Any) -> list[Attachment]:
    """The attachments for a list of objects. Where one has no `media_type`, its bytes decide.

    Raises:
        InputError: If they are not in that form. The message quotes no data.
    """
    if not isinstance(given, list | tuple):
        raise InputError(f"attachments must be a list, not {type(given).__name__}. Each is {_FORM}")
    return [_read(item, f"Attachment {number}") for number, item in enumerate(given, 1)]


def _read(item: Any, what: str) -> Attachment:
    if isinstance(item, Attachment):
        return item
    if not isinstance(item, Mapping) or "data" not in item:
        raise InputError(f"{what} must be {_FORM}")
    if unknown := item.keys() - _KEYS:
        raise InputError(f"{what} has the unknown key {min(map(str, unknown))!r:.80}. It must be {_FORM}")
    data = item["data"]
    if not isinstance(data, bytes):  # Celery's own JSON carries bytes.
        try:
            data = base64.b64decode("".join(data.split()), altchars=b"-_", validate=True)
        except (AttributeError, ValueError):
            raise InputError(f"{what} must have base64 as its data. No path or URL is read") from None
    return Attachment(data, item.get("media_type") or checked_type(data, what), item.get("name") or "")
