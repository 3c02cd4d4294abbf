"""The limit on a process's open files, which many systems set to 1,024 or fewer unless it asks."""

import sys
from contextlib import suppress

_LIMITS = (65_536, 10_240)  # macOS may refuse more than the second.


def allow_open_files() -> None:
    """Raise the soft limit far enough for thousands of streams, or to the hard limit."""
    if sys.platform == "win32":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for limit in _LIMITS:
        wanted = limit if hard == resource.RLIM_INFINITY else min(limit, hard)
        if soft == resource.RLIM_INFINITY or soft >= wanted:
            return
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return
