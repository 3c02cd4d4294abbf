"""Cuts a response body into JSON documents, in bounded memory."""

from collections.abc import Iterable, Iterator

from celeriac._support.bounds import MAX_REPLY_BYTES, MIB
from celeriac_tasks.providers.base import ProviderError

# A stream wraps each token in a few hundred bytes, so it is far longer than the reply that it carries.
MAX_STREAM_BYTES = 32 * MAX_REPLY_BYTES
_RETURN, _NEWLINE = b"\r\n"

Frame = tuple[str, bytes]
"""An event's name and data."""


def too_large() -> ProviderError:
    return ProviderError("fatal", f"the reply is larger than the limit of {MAX_REPLY_BYTES // MIB} MiB")


def read_up_to(chunks: Iterable[bytes], limit: int) -> bytes:
    """Read until the end, or until just past `limit`."""
    body = bytearray()
    for chunk in chunks:
        body += chunk
        if len(body) > limit:
            break
    return bytes(body)


def bounded(chunks: Iterable[bytes]) -> Iterator[bytes]:
    total = 0
    for chunk in chunks:
        total += len(chunk)
        if total > MAX_STREAM_BYTES:
            raise too_large()
        yield chunk


def server_sent_events(chunks: Iterable[bytes]) -> Iterator[list[Frame]]:
    """For each chunk, the events that it completes."""
    name = ""
    data: bytes | bytearray = b""  # Nearly every event has one line, which needs no buffer.
    for lines in _lines(chunks):
        frames = []
        for line in lines:
            if not line:
                if data:
                    frames.append((name, bytes(data).strip()))
                name, data = "", b""
            elif not data and line[:6] == b"data: ":
                data = line[5:]
            elif line[:6] == b"event:":
                name = line[6:].strip().decode(errors="replace")
            else:
                data = data if isinstance(data, bytearray) else bytearray(data and data + b"\n")
                name = _read_field(line, name, data)
            if len(data) > MAX_REPLY_BYTES:
                raise too_large()
        yield frames
    if data:  # Some servers leave out the last blank line. A cut event fails as JSON.
        yield [(name, bytes(data).strip())]


def _read_field(line: bytes, name: str, data: bytearray) -> str:
    """Add a line of any kind to an event's data. Gives the event's name."""
    field, _, value = line.removeprefix(b"\xef\xbb\xbf").partition(b":")
    if field == b"event":
        return value.strip().decode(errors="replace")
    if field in (b"data", b"error") or field.startswith(b"{"):
        data += (line if field.startswith(b"{") else value) + b"\n"
        # Older llama.cpp servers report a failure in an `error` field, and Gemini as bare JSON.
        return name if field == b"data" else "error"
    if name == "error" and data:
        data += line
    return name


def _lines(chunks: Iterable[bytes]) -> Iterator[list[bytes]]:
    partial = bytearray()
    after_return = False
    for chunk in chunks:
        if not chunk:
            continue
        lines = (chunk.removeprefix(b"\n") if after_return else chunk).splitlines()
        after_return = chunk[-1] == _RETURN
        rest = b"" if after_return or chunk[-1] == _NEWLINE else lines.pop()
        if partial and lines:
            lines[0] = bytes(partial) + lines[0]
            partial.clear()
        yield lines
        partial += rest
        if len(partial) > MAX_REPLY_BYTES:
            raise too_large()
    if partial:
        yield [bytes(partial)]
