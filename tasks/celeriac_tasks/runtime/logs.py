"""How failures are worded and logged, without secrets."""

import logging
import traceback

from celeriac._support.excerpts import head_and_tail
from celeriac._support.redaction import redact
from celeriac.errors import CeleriacError

logger = logging.getLogger("celeriac")

_LONGEST_REASON = 4000


def describe(error: BaseException) -> str:
    """One short account of an error, for a model, an event or a result."""
    try:
        text = str(error)
    except Exception:
        text = ""
    if not isinstance(error, CeleriacError):
        text = f"{type(error).__name__}: {text}" if text else type(error).__name__
    return head_and_tail(redact(text), _LONGEST_REASON, " [...] ")


def log_failure(what: str, error: BaseException) -> None:
    # Formatted here, since a user's own Celery app has log handlers that know nothing of our secrets.
    detail = str(error) if isinstance(error, CeleriacError) else "".join(traceback.format_exception(error))
    logger.warning("%s: %s", what, head_and_tail(redact(detail).rstrip(), 5 * _LONGEST_REASON, " [...] "))
