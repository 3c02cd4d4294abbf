"""Starts what a command needs, and leaves none of it behind. Run as a module, it is a `Workers` child."""

import json
import os
import secrets
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, Self

from celeriac._support.redaction import keep_url_secret
from celeriac.errors import CeleriacError, ConfigError
from celeriac.settings import Settings
from celeriac_workers.embedded import data_folder, embedded_server

if TYPE_CHECKING:
    from celeriac import Client

_QUIET_SECONDS = 3
_REFUSED = 2


@contextmanager
def deployment(*, create: bool = True) -> Iterator[Settings]:
    """Settings with a Redis URL: the configured one, or else the embedded server's, which this keeps running.

    Without `create`, a home that has no data is an error: most likely this is the wrong folder.
    """
    settings = Settings.from_env()
    keep_url_secret(settings.redis_url)
    keep_url_secret(settings.broker_url)
    with ExitStack() as stack:
        if settings.redis_url is None and (create or os.path.isdir(data_folder(settings))):
            settings = replace(settings, redis_url=stack.enter_context(embedded_server(settings)))
        yield replace(settings, redis_url=settings.find_redis_url())


def worker_environment(settings: Settings) -> dict[str, str]:
    """Pins a worker to this deployment, whatever the `.env` beside its agents file says."""
    return {"CELERIAC_REDIS_URL": settings.find_redis_url(), "CELERIAC_NAMESPACE": settings.namespace}


class WorkerExitedError(CeleriacError):
    """A worker has ended by itself. There is no message if it has printed its own."""


class Workers:
    """Supervised workers that die with this process. `log` gets their output; `options` go to `run_worker`."""

    def __init__(
        self,
        settings: Settings,
        agents_file: Path,
        roles: Sequence[str] = ("all",),
        *,
        log: Callable[[str], None],
        host: str = "",
        env: Mapping[str, str] | None = None,
        **options: Any,
    ) -> None:
        self._tag = secrets.token_hex(3)
        self._roles = roles
        self.patient = True
        """Whether stopping waits for running steps for as long as they take."""
        options["agents_file"] = str(agents_file)
        self._processes = [
            subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, json.dumps({**options, "role": role, "name": name})],
                env={**os.environ, **(env or {}), "PYTHONUNBUFFERED": "1", **worker_environment(settings)},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                start_new_session=True,  # Ctrl-C goes to the command, which stops things in order.
            )
            for role in roles
            for name in [f"{role}-{self._tag}@{host}"]
        ]
        self._relays = [
            threading.Thread(target=_relay, args=(process.stdout, log), daemon=True)
            for process in self._processes
        ]
        for relay in self._relays:
            relay.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._signal()
            if not self._ended_within(_QUIET_SECONDS) and self.patient:
                print("Waiting for running steps. Press Ctrl-C to stop them now.", file=sys.stderr)
                self._ended_within(None)
        finally:
            self._signal()  # The supervisor takes a second signal as an order to kill.
            self._ended_within(_QUIET_SECONDS)
            for process, relay in zip(self._processes, self._relays, strict=True):
                assert process.stdin
                process.stdin.close()
                process.wait()
                relay.join(0.5)  # A program that a tool left running may hold the pipe open.

    def check(self) -> None:
        if any(process.poll() is not None for process in self._processes):
            refused = any(process.returncode == _REFUSED for process in self._processes)
            raise WorkerExitedError("" if refused else "A worker has stopped")

    def wait_until_ready(self, client: "Client") -> None:
        while True:
            ours = [w.name for w in client.overview().workers if w.consuming and f"-{self._tag}" in w.name]
            if all(any(name.startswith(role) for name in ours) for role in self._roles):
                return
            self.check()
            time.sleep(0.03)

    def _signal(self) -> None:
        for process in self._processes:
            process.terminate()

    def _ended_within(self, seconds: float | None) -> bool:
        with suppress(subprocess.TimeoutExpired):
            for process in self._processes:
                process.wait(seconds)
            return True
        return False


def _relay(output: IO[bytes], log: Callable[[str], None]) -> None:
    with output:
        for raw in output:
            text = raw.decode(errors="backslashreplace").rstrip()
            if text and not text.startswith("worker: Warm shutdown"):
                with suppress(OSError):  # Stopping here would block the worker at its next print.
                    log(text)


def _supervise(options: dict[str, Any]) -> int:
    from celeriac_workers.processes.supervisor import run_worker

    def die_with_parent() -> None:
        os.read(0, 1)  # Nothing is ever written: this returns when the parent's end closes.
        os.killpg(0, signal.SIGKILL)

    if os.getpgrp() != os.getpid():
        raise ConfigError("This module needs a process group of its own. Use `celeriac worker`")
    threading.Thread(target=die_with_parent, daemon=True).start()
    return run_worker(**options)


if __name__ == "__main__":
    sys.exit(_supervise(json.loads(sys.argv[1])))
