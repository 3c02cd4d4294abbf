"""Runs a stdio MCP server, and ends its process group when the server or the worker goes.

Usage: python guard.py WORKER_PID COMMAND [ARG...]

A killed worker cannot clean up, and a busy server does not notice that its input has closed.
This runs as a script beside each server, so it imports only the standard library.
"""

import os
import signal
import sys
import time

_POLL_SECONDS = 0.05
_GRACE_SECONDS = 1.0


def _wait(server: int, seconds: float) -> bool:
    """Whether the server has exited, or does within `seconds`."""
    deadline = time.monotonic() + seconds
    try:
        while not os.waitpid(server, os.WNOHANG)[0]:
            if time.monotonic() >= deadline:
                return False
            time.sleep(_POLL_SECONDS)
    except ChildProcessError:
        pass
    return True


def main(worker: int, command: list[str]) -> None:
    # The signals below must never reach the group of whoever started this.
    if os.getpgrp() != os.getpid():
        os.setsid()
    try:
        server = os.posix_spawn(command[0], command, os.environ, setsigdef=[signal.SIGPIPE])
    except OSError as error:
        sys.exit(f"Cannot start {command[0]}: {error.strerror}")
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    # With only the server holding the pipes, the worker sees its end at once.
    os.close(0)
    os.close(1)
    while os.getppid() == worker and not _wait(server, _POLL_SECONDS):
        pass
    os.killpg(0, signal.SIGTERM)
    _wait(server, _GRACE_SECONDS)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:])
