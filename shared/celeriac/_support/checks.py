"""Checks the ids and texts that callers pass."""

from celeriac._support import bounds
from celeriac.errors import InputError


def check_id(what: str, value: str) -> str:
    """The id, or `InputError`. `what` names it in the message."""
    if not isinstance(value, str) or not 0 < len(value) <= bounds.MAX_ID_CHARS:
        raise InputError(f"The {what} must be a string of 1 to {bounds.MAX_ID_CHARS} characters")
    return value


def check_text(what: str, text: str, *, allow_blank: bool = False) -> str:
    """The text, or `InputError`. `what` names it in the message."""
    if not isinstance(text, str):
        raise InputError(f"The {what} must be a string, not {type(text).__name__}")
    if len(text) > bounds.MAX_PROMPT_CHARS:
        raise InputError(f"The {what} has {len(text):,} characters; the limit is {bounds.MAX_PROMPT_CHARS:,}")
    if not allow_blank and (not text or text.isspace()):
        raise InputError(f"The {what} is empty")
    return text
