"""Repairs the end of the server's append-only file, in the current folder. It needs only the standard library.

The server syncs a write before it answers, so nobody was told of a write that a power cut left unfinished.
That is the only damage that can be cut off without loss.
"""

import mmap
import os
import re
import shutil
import tempfile
import time
from pathlib import Path

_FOLDER = Path("appendonlydir")
_COUNT = re.compile(rb"\*([1-9]\d{0,9})\r\n")
_LENGTH = re.compile(rb"\$(\d{1,10})\r\n")
_HALF_HEADER = re.compile(rb"(?:[*$]\d*\r?)?")
_COMMAND = re.compile(rb"\*\d+\r\n\$\d+\r\n[A-Za-z]+\r\n")
_BLOCK_BYTES = 64 * 1024


class DamagedError(OSError):
    """A repair would drop writes that the server has acknowledged."""


class _Stop(Exception):
    """No whole command is here. `unfinished` if what is here could be the start of the last one."""

    def __init__(self, *, unfinished: bool) -> None:
        self.unfinished = unfinished


def ends_badly() -> bool:
    """A quick look, for zeros in place of the last value's end. The server would load those as data."""
    path = _newest()
    if path is None or path.stat().st_size == 0:
        return False
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() != b"\n"


def repair() -> str | None:
    """Cut off an unfinished last write, keeping a copy of the file. Returns what was done, if anything."""
    path = _newest()
    if path is None or (size := path.stat().st_size) == 0:
        return None
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        written = _length_without_zeros(data)
        sound, unfinished = _sound_length(data, written)
    if sound == size:
        return None
    if not unfinished:
        raise DamagedError(
            f"the append only file {path.absolute()} is damaged after byte {sound} of {size}. It is left as "
            "it is, since a repair would drop acknowledged writes. Restore it from a backup, or copy it and "
            f"cut it to {sound} bytes to lose all later writes, or move {Path.cwd()} away to start empty"
        )
    original = _keep_copy(path)
    with path.open("r+b") as repaired:
        repaired.truncate(sound)
        os.fsync(repaired.fileno())
    ending = "zeros" if written < size else "an unfinished write"
    return (
        f"The embedded server's append-only file ended in {ending}, as after a power cut. "
        f"Its last {size - sound:,} bytes were cut off, and the original is kept as {original}"
    )


def _newest() -> Path | None:
    """The file that takes the writes. The manifest lists it last."""
    try:
        manifest = (_FOLDER / "appendonly.aof.manifest").read_text(errors="replace")
    except FileNotFoundError:
        return None
    names = re.findall(r"^file ([\w.]+) seq \d+ type i\b", manifest, re.MULTILINE)
    return _FOLDER / names[-1] if names else None


def _length_without_zeros(data: mmap.mmap) -> int:
    for end in range(len(data), 0, -_BLOCK_BYTES):
        start = max(0, end - _BLOCK_BYTES)
        if block := data[start:end].rstrip(b"\0"):
            return start + len(block)
    return 0


def _sound_length(data: mmap.mmap, end: int) -> tuple[int, bool]:
    """Where the last whole command or transaction ends, and whether the rest is only an unfinished one."""
    sound = position = 0
    in_transaction = False
    try:
        while position < end:
            count, position = _header(_COUNT, data, position, end)
            start, position = _argument(data, position, end)
            name = data[start : position - 2].upper()
            for _ in range(count - 1):
                _, position = _argument(data, position, end)
            in_transaction = name == b"MULTI" or (in_transaction and name != b"EXEC")
            if not in_transaction:
                sound = position
    except _Stop as stop:
        return sound, stop.unfinished
    return sound, True


def _header(pattern: re.Pattern[bytes], data: mmap.mmap, position: int, end: int) -> tuple[int, int]:
    if found := pattern.match(data, position, end):
        return int(found[1]), found.end()
    raise _Stop(unfinished=bool(_HALF_HEADER.fullmatch(data, position, end)))


def _argument(data: mmap.mmap, position: int, end: int) -> tuple[int, int]:
    """Where the argument's value starts, and where whatever follows it does."""
    length, start = _header(_LENGTH, data, position, end)
    after = start + length + 2
    if after > end:
        # A damaged length also points past the end, but over later commands.
        raise _Stop(unfinished=not _COMMAND.search(data, start, end))
    if data[after - 2 : after] != b"\r\n":
        raise _Stop(unfinished=False)
    return start, after


def _keep_copy(path: Path) -> str:
    prefix = f"{path.name}.before-repair-{time.strftime('%Y%m%d-%H%M%S')}-"
    descriptor, name = tempfile.mkstemp(prefix=prefix, dir=Path.cwd())
    try:
        with open(descriptor, "wb") as copy, path.open("rb") as source:
            shutil.copyfileobj(source, copy)
            copy.flush()
            os.fsync(descriptor)
    except OSError as error:
        os.unlink(name)
        raise OSError(f"{path.absolute()} needs a repair, but no copy can be kept: {error}") from None
    return name
