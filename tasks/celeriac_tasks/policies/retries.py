"""Back-off. The wait is a timer in the store, so it holds no worker."""

import random

_FIRST_SECONDS = 0.5
_LONGEST_SECONDS = 60
_LONGEST_RETRY_AFTER = 7 * 24 * 3600


def backoff(failures: int, retry_after: float | None = None) -> float:
    """Seconds to wait after `failures` earlier failures. Jitter keeps throttled jobs from returning together."""
    if retry_after is not None and retry_after > 0:
        return min(retry_after, _LONGEST_RETRY_AFTER) + random.uniform(0, min(retry_after / 10, 1))
    return min(_FIRST_SECONDS * 2.0 ** min(failures, 20), _LONGEST_SECONDS) * random.uniform(0.5, 1)
