"""Refuses what needs a POSIX system where there is none, as on Windows."""

import os

from celeriac.errors import ConfigError


def require_posix(what: str, instead: str) -> None:
    """Raise `ConfigError` unless there are file locks and process groups. `instead` says what to do then."""
    try:
        import fcntl
    except ImportError:
        pass
    else:
        if hasattr(fcntl, "flock") and hasattr(os, "killpg"):
            return
    raise ConfigError(f"{what} needs Linux or macOS (on Windows, use WSL or a container). {instead}")
