"""Back-off. The wait is a timer in the store, so it holds no worker."""

import random
from collections.abc import Mapping
from typing import Any

from celeriac_tasks.runtime import Job

_FIRST_SECONDS = 0.5
_LONGEST_SECONDS = 60
_LONGEST_RETRY_AFTER = 7 * 24 * 3600


def backoff(failures: int, retry_after: float | None = None) -> float:
    """Seconds to wait after `failures` earlier failures. Jitter keeps throttled jobs from returning together."""
    if retry_after is not None and retry_after > 0:
        return min(retry_after, _LONGEST_RETRY_AFTER) + random.uniform(0, min(retry_after / 10, 1))
    return min(_FIRST_SECONDS * 2.0 ** min(failures, 20), _LONGEST_SECONDS) * random.uniform(0.5, 1)


def retry_later(job: Job[Any], reason: str, seconds: float, note: Mapping[str, Any] | None = None) -> None:
    """End this attempt. The next one finds `note` on its step."""
    step = job.step
    data = {"step": step.id, "attempt": step.attempt + 1, "reason": reason, "delay_ms": round(seconds * 1000)}
    step.emit("retry", data)
    job.commit(step.defer, seconds, step.failures + 1, note)
