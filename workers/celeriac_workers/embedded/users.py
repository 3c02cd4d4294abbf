"""Starts, joins and leaves the embedded server.

No command owns the server. Each holds a shared lock on `users.lock`, and the keeper process stops the server
once it gets that lock for itself. The kernel drops the locks of a dead process, so nothing goes stale.
"""

import fcntl
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from celeriac._support.redaction import keep_url_secret
from celeriac.errors import ConfigError, StoreUnavailableError
from celeriac.settings import Settings
from celeriac_workers.embedded.binary import find_server
from celeriac_workers.embedded.keeper import LOG, READY

_KEEPER = Path(__file__).with_name("keeper.py")
_STOP_SECONDS = 15


@contextmanager
def use_server(settings: Settings, folder: Path) -> Iterator[str]:
    """Yields the URL of the server that keeps its data in `folder`."""
    with ExitStack() as stack:
        try:
            _prepare(settings, folder)
            gate, users = (
                stack.enter_context(_opened(folder / name)) for name in ("gate.lock", "users.lock")
            )
        except OSError as error:
            raise ConfigError(f"Cannot keep data in {settings.home} (CELERIAC_HOME): {error}") from None
        started: list[subprocess.Popen[bytes]] = []
        stack.callback(_leave, folder, gate, users, started)
        with _locked(gate):
            fcntl.flock(users, fcntl.LOCK_SH)
            _ensure_running(settings, folder, started)
            url = settings.url_file.read_text().strip()
        keep_url_secret(url)
        yield url


def _prepare(settings: Settings, folder: Path) -> None:
    # A home that exists keeps its mode: it may be a folder with other uses. The data folder is ours alone.
    with suppress(FileExistsError):
        settings.home.mkdir(0o700, parents=True)
        (settings.home / ".gitignore").write_text("*\n")
    folder.mkdir(0o700, exist_ok=True)
    folder.chmod(0o700)


def _ensure_running(settings: Settings, folder: Path, started: list["subprocess.Popen[bytes]"]) -> None:
    with _opened(folder / "server.lock") as server:
        if not _try_lock(server):
            if settings.url_file.exists():
                return
            raise StoreUnavailableError(
                f"The embedded server runs, but {settings.url_file} is gone: stop the commands that use it"
            )
        settings.url_file.unlink(missing_ok=True)
        keeper = subprocess.Popen(
            [sys.executable, "-BEsS", _KEEPER, find_server(), settings.url_file.absolute(), str(server)],
            bufsize=0,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            pass_fds=[server],
            start_new_session=True,  # Ctrl-C must not stop a server that another command still uses.
        )
    started.append(keeper)
    assert keeper.stdout
    said: list[str] = []
    for line in _lines(keeper.stdout):
        if line == READY:
            break
        said.append(line)
    else:
        keeper.stdout.close()
        cause = said.pop() if said else "it was killed"
        _show(said)
        raise StoreUnavailableError(f"The embedded server did not start: {cause} (see {folder / LOG})")
    _show(said)
    threading.Thread(target=_relay, args=(keeper.stdout,), name="embedded-server", daemon=True).start()


def _lines(output: IO[bytes]) -> Iterator[str]:
    return (raw.decode(errors="replace").strip() for raw in output)


def _show(lines: Iterable[str]) -> None:
    for line in lines:
        with suppress(OSError, ValueError):  # Standard error may be closed, or on the disk that is full.
            print(line, file=sys.stderr)


def _relay(output: IO[bytes]) -> None:
    with output:
        _show(_lines(output))


def _leave(folder: Path, gate: int, users: int, started: list["subprocess.Popen[bytes]"]) -> None:
    with _locked(gate):
        fcntl.flock(users, fcntl.LOCK_UN)
        if _try_lock(users):
            fcntl.flock(users, fcntl.LOCK_UN)
            with suppress(FileNotFoundError), _opened(folder / "server.lock") as server:
                deadline = time.monotonic() + _STOP_SECONDS
                while not _try_lock(server) and time.monotonic() < deadline:
                    time.sleep(0.01)
        else:
            # Either others stay, and this returns at once, or the keeper is already stopping the server.
            fcntl.flock(users, fcntl.LOCK_SH)
            fcntl.flock(users, fcntl.LOCK_UN)
        for keeper in started:
            with suppress(subprocess.TimeoutExpired):
                keeper.wait(0.2)


@contextmanager
def _opened(path: Path) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def _locked(descriptor: int) -> Iterator[None]:
    fcntl.flock(descriptor, fcntl.LOCK_EX)
    try:
        yield
    finally:
        fcntl.flock(descriptor, fcntl.LOCK_UN)


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
