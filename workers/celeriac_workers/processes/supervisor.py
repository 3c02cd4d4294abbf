"""A light parent for worker processes, so that a tool that kills its process costs no capacity."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from celeriac.errors import ConfigError
from celeriac.settings import ROLES
from celeriac_workers.processes.remains import clear_up

POOLS = ("threads", "prefork")
# Threads start on demand, and mostly wait for a model. So many streamed replies keep one core busy.
_THREADS = {"all": 512, "turns": 512, "tools": 64, "summaries": 64}
_POLL_SECONDS = 0.05
_LONGEST_PAUSE = 30
_IDENTITY_BYTES = 65536


class _Child:
    def __init__(self, options: dict[str, Any]) -> None:
        self._options = options
        self._pause = 0.0
        self._restart_at: float | None = None
        self.has_started = False
        self._spawn()

    def _spawn(self) -> None:
        # The child says on this link who it is once it is ready for steps, and exits when the link closes.
        self._link, theirs = socket.socketpair()
        self._link.setblocking(False)
        with theirs:
            options = json.dumps({**self._options, "supervisor": theirs.fileno()})
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "celeriac_workers.processes.worker", options],
                # glibc gives threads heaps of their own, which gains nothing under the GIL and lets memory creep.
                env={"MALLOC_ARENA_MAX": "2", **os.environ},
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
            )

    def keep_running(self) -> int | None:
        """Restart the process if it has died. Returns its exit status if it never got as far as starting."""
        if (status := self.process.poll()) is None:
            return None
        if self._restart_at is None:
            identity = b""
            with self._link, contextlib.suppress(OSError):
                identity = self._link.recv(_IDENTITY_BYTES)
            if started := bool(identity):
                clear_up(identity)
            self.has_started |= started
            if not self.has_started and status >= 0:
                return status or 1
            self._pause = 0 if started else min(2 * self._pause or 1, _LONGEST_PAUSE)
            self._restart_at = time.monotonic() + self._pause
            print(
                f"Worker {self._options['name']} ended with status {status}; restarting it", file=sys.stderr
            )
        if time.monotonic() >= self._restart_at:
            self._restart_at = None
            self._spawn()
        return None


def run_worker(
    agents_file: Path,
    *,
    role: str = "all",
    concurrency: int | None = None,
    pool: str | None = None,
    processes: int | None = None,
    queues: Sequence[str] | None = None,
    name: str | None = None,
    loglevel: str = "WARNING",
) -> int:
    """Run until a signal. The first lets running steps finish; a second ends them at once."""
    pool = pool or "threads"
    if role not in _THREADS:
        raise ConfigError(f"Unknown role {role!r}. The roles are: all, {', '.join(ROLES)}")
    if pool not in POOLS:
        raise ConfigError(f"Unknown pool {pool!r}. The pools are: {', '.join(POOLS)}")
    options = {
        "agents_file": str(Path(agents_file).absolute()),
        "role": role,
        "pool": pool,
        "concurrency": concurrency or (_THREADS[role] if pool == "threads" else os.cpu_count() or 2),
        "queues": queues and list(queues),
        "loglevel": loglevel.upper(),
    }
    node, _, host = (name or f"{role}-{os.getpid()}").partition("@")
    count = processes or 1
    nodes = [f"{node}.{number}" for number in range(1, count + 1)] if count > 1 else [node]

    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda received, _: signals.append(received))
    children = [_Child({**options, "name": f"{each}@{host or socket.gethostname()}"}) for each in nodes]
    failure = None
    while not signals and failure is None:
        time.sleep(_POLL_SECONDS)
        if not signals:
            failure = next(filter(None, (child.keep_running() for child in children)), None)

    for child in children:
        child.process.terminate()
    while running := [child.process for child in children if child.process.poll() is None]:
        for process in running if len(signals) > 1 else ():
            process.kill()
        time.sleep(_POLL_SECONDS)
    return failure or 0
