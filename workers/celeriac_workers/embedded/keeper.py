"""Runs Valkey in the current folder until its last user has gone, and restarts it if it dies before.

A script that needs only the standard library. It prints `READY` once the server is up, or ends with why not.
Its other lines are for the user. Nothing that a restart needs is written to disk, which may be full.
"""

import ctypes
import fcntl
import os
import re
import secrets
import select
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

if __package__:
    from celeriac_workers.embedded import journal
else:
    import journal  # type: ignore[import-not-found, no-redef]

READY = "ready"
CONFIG = Path("valkey.conf")
LOG = Path("valkey.log")
SETTINGS = """\
bind 127.0.0.1
port {port}
requirepass {password}
dir .
appendonly yes
appendfsync always
aof-load-truncated no
save ""
maxmemory-policy noeviction
"""
_PR_SET_PDEATHSIG = 1
# The server's advice names repair programs that do not come with it.
_ADVICE = re.compile(rb"(: make a backup|\. You can:).*-check-.*")
_TAIL_BYTES = 64 * 1024
_MAX_LOG_BYTES = 16 * 1024 * 1024
_TICK_SECONDS = 0.05
_LONGEST_PAUSE_SECONDS = 1.0
_STEADY_SECONDS = 10.0


class Log:
    """The log file. What a full disk refuses is held, and written once there is room."""

    def __init__(self) -> None:
        self._held = b""
        with suppress(OSError):
            LOG.write_bytes(b"")

    def write(self, data: bytes) -> None:
        self._held = (self._held + data)[-_TAIL_BYTES:]
        if self._held:
            with suppress(OSError), LOG.open("ab", buffering=0) as file:
                if file.tell() > _MAX_LOG_BYTES:
                    file.truncate(0)
                self._held = self._held[file.write(self._held) :]

    def tell(self, text: str) -> None:
        """Log this, and pass it to the command that started the server, if that is still there."""
        self.write(os.fsencode(f"{text}\n"))
        _report(text)


class Server:
    def __init__(self, binary: str, lock: int, log: Log) -> None:
        self._log = log
        self._output = b""
        self._binary = binary
        self._lock = lock
        self._process: subprocess.Popen[bytes] | None = None
        # The address stays the same from start to start, so that waiting clients can reconnect.
        known = re.search(r"port (\d+)\nrequirepass (\w+)\n", _read(CONFIG))
        self._port, self._password = (int(known[1]), known[2]) if known else _new_address()

    @property
    def url(self) -> str:
        return f"redis://:{self._password}@127.0.0.1:{self._port}/0"

    @property
    def alive(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def start(self) -> None:
        if journal.ends_badly():
            self._repair()
        for _ in range(4):
            if self._launch():
                return
            if b"already in use" in self._output:
                self._port, self._password = _new_address()
            elif b"reading the append only file" not in self._output or not self._repair():
                break
        raise OSError(self.cause_of_death())

    def stop(self) -> None:
        if self._process:
            self._process.terminate()
            deadline = time.monotonic() + 10
            while self.alive and time.monotonic() < deadline:
                self.listen(_TICK_SECONDS)
            self._process.kill()  # Every write is on disk already.
            self._process.wait()

    def listen(self, seconds: float) -> bool:
        """Wait up to this long for output, and log it. Returns whether there was any."""
        assert self._process and self._process.stdout
        pipe = self._process.stdout.fileno()
        data = b""
        if select.select([pipe], [], [], seconds)[0] and not (data := os.read(pipe, _TAIL_BYTES)):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(seconds)
        data = _ADVICE.sub(b"", data)
        self._output = (self._output + data)[-_TAIL_BYTES:]
        self._log.write(data)
        return bool(data)

    def cause_of_death(self) -> str:
        assert self._process
        self._drain()
        output = self._output.decode(errors="replace").rpartition("Ready to accept connections")[2]
        if full := re.search("No space left on device|Dis[ck] quota exceeded|File too large", output):
            return f"the disk of {Path.cwd()} is full or at a limit ({full[0]})"
        if "Short write" in output:
            return f"the disk of {Path.cwd()} is full or at a limit (a write was cut short)"
        if self._process.returncode < 0:
            return f"it was ended by signal {-self._process.returncode}"
        warnings = (
            re.findall(r" # (?!WARNING|Server initialized)(.+)", output)[-2:]
            or output.strip().splitlines()[-1:]
        )
        if any(".base.rdb" in warning for warning in warnings):
            warnings.append(f"the file is damaged, or comes from another server than {self._binary}")
        return "; ".join(warnings) or "it ended without a word"

    def _drain(self) -> None:
        while self.listen(0):
            pass

    def _repair(self) -> bool:
        if done := journal.repair():
            self._log.tell(done)
        return bool(done)

    def _launch(self) -> bool:
        _write(CONFIG, SETTINGS.format(port=self._port, password=self._password))
        self._output = b""
        self._process = subprocess.Popen(
            [self._binary, CONFIG],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            pass_fds=[self._lock],
            preexec_fn=_die_with_parent,
            restore_signals=False,  # With SIGXFSZ ignored, it undoes a write that meets a file size limit.
        )
        while self.alive:
            self.listen(_TICK_SECONDS)
            if b"Ready to accept connections" in self._output:
                return True
        self._drain()
        return False


def _new_address() -> tuple[int, str]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1], secrets.token_hex(24)


def _read(path: Path) -> str:
    return path.read_text(errors="replace") if path.exists() else ""


def _write(path: Path, text: str) -> None:
    """Whole or not at all, and for this user's eyes only."""
    if _read(path) == text:
        return
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with open(draft, "x") as file:
            file.write(text)
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise OSError(f"cannot write {path.absolute()}: {error.strerror}") from None


def _report(text: str) -> None:
    with suppress(OSError):
        os.write(1, os.fsencode(f"{text}\n"))


def _die_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


def _is_unused(users: int) -> bool:
    try:
        fcntl.flock(users, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _keep_running(server: Server, url_file: Path, users: int, log: Log) -> None:
    """Never gives up, since what stopped the server may pass. Each cause is told once in an outage."""
    told: set[str] = set()
    failed_at = retry_at = pause = 0.0
    published = True

    def tell(cause: str) -> None:
        if cause not in told:
            told.add(cause)
            log.tell(f"The embedded server stopped: {cause}. It is restarted as soon as it can run.")

    while not _is_unused(users):
        if server.alive and published:
            server.listen(_TICK_SECONDS)
            continue
        if time.monotonic() < retry_at:
            time.sleep(_TICK_SECONDS)
            continue
        if time.monotonic() - failed_at > _STEADY_SECONDS:
            told.clear()
            pause = 0.0
        if published:
            tell(server.cause_of_death())
        try:
            published = False
            if not server.alive:
                server.start()
            _write(url_file, server.url)
            published = True
        except OSError as error:
            tell(str(error))
        failed_at = time.monotonic()
        pause = min(2 * pause + _TICK_SECONDS, _LONGEST_PAUSE_SECONDS)
        retry_at = failed_at + pause


def main(binary: str, url_file: Path, lock: int) -> None:
    os.umask(0o077)
    os.set_blocking(1, False)  # A command that is suspended must not hold up a restart.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    users = os.open("users.lock", os.O_RDWR)
    log = Log()
    server = Server(binary, lock, log)
    try:
        server.start()
        _write(url_file, server.url)
        _report(READY)
        _keep_running(server, url_file, users, log)
    except OSError as error:
        log.tell(str(error))
    finally:
        url_file.unlink(missing_ok=True)
        server.stop()


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]))
