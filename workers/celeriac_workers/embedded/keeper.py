"""Runs Valkey in the current folder until its last user has gone, and restarts it if it dies before.

A script that needs only the standard library. It closes its output once the server is up, or prints why not.
"""

import ctypes
import fcntl
import os
import re
import secrets
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

CONFIG = Path("valkey.conf")
LOG = Path("valkey.log")
SETTINGS = """\
bind 127.0.0.1
port {port}
requirepass {password}
dir .
appendonly yes
appendfsync always
save ""
maxmemory-policy noeviction
"""
_PR_SET_PDEATHSIG = 1


class Server:
    def __init__(self, binary: str, lock: int) -> None:
        self._binary = binary
        self._lock = lock
        self._process: subprocess.Popen[bytes] | None = None
        # The address stays the same from start to start, so that waiting clients can reconnect.
        known = re.search(r"port (\d+)\nrequirepass (\w+)", CONFIG.read_text() if CONFIG.exists() else "")
        self._port, self._password = (int(known[1]), known[2]) if known else _new_address()

    @property
    def url(self) -> str:
        return f"redis://:{self._password}@127.0.0.1:{self._port}/0"

    @property
    def alive(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def start(self) -> None:
        for _ in range(3):
            if self._launch():
                return
            log = LOG.read_text(errors="replace")
            if "already in use" not in log:
                break
            self._port, self._password = _new_address()
        raise OSError(log.strip().rpartition("\n")[2].split(" # ", 1)[-1] or "it ended without a word")

    def stop(self) -> None:
        if self._process:
            self._process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(10)
            self._process.kill()  # Every write is on disk already.
            self._process.wait()

    def _launch(self) -> bool:
        _write(CONFIG, SETTINGS.format(port=self._port, password=self._password))
        with LOG.open("w") as log:
            self._process = subprocess.Popen(
                [self._binary, CONFIG],
                stdout=log,
                stderr=log,
                pass_fds=[self._lock],
                preexec_fn=_die_with_parent,
            )
        while self.alive:
            if "Ready to accept connections" in LOG.read_text(errors="replace"):
                return True
            time.sleep(0.005)
        return False


def _new_address() -> tuple[int, str]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1], secrets.token_hex(24)


def _write(path: Path, text: str) -> None:
    """Whole or not at all, and for this user's eyes only."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    with open(draft, "x") as file:
        file.write(text)
    draft.replace(path)


def _die_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


def _is_unused(users: int) -> bool:
    try:
        fcntl.flock(users, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def main(binary: str, url_file: Path, lock: int) -> None:
    os.umask(0o077)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    users = os.open("users.lock", os.O_RDWR)
    server = Server(binary, lock)
    try:
        server.start()
        _write(url_file, server.url)
        quiet = os.open(os.devnull, os.O_WRONLY)
        os.dup2(quiet, 1)
        os.dup2(quiet, 2)
        while not _is_unused(users):
            time.sleep(0.05)
            if not server.alive:
                server.start()
                _write(url_file, server.url)
    except OSError as error:
        print(error)
    finally:
        url_file.unlink(missing_ok=True)
        server.stop()


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]))
