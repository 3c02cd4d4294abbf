"""Cuts a response body into JSON documents, in bounded memory."""

from collections.abc import Iterable, Iterator

from celeriac._support.bounds import MAX_REPLY_BYTES, MIB
from celeriac_tasks.providers.base import ProviderError

# A stream wraps each token in a few hundred bytes, so it is far longer than the reply that it carries.
MAX_STREAM_BYTES = 32 * MAX_REPLY_BYTES

Frame = tuple[str, bytes]
"""An event's name and data. A frame with no data only shows that the server is alive."""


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


def server_sent_events(chunks: Iterable[bytes]) -> Iterator[Frame]:
    name, data = "", bytearray()
    for line in _lines(chunks):
        if not line:
            yield name, bytes(data).strip()
            name, data = "", bytearray()
            continue
        field, _, value = line.removeprefix(b"\xef\xbb\xbf").partition(b":")
        if field == b"event":
            name = value.strip().decode(errors="replace")
        elif field in (b"data", b"error") or field.startswith(b"{"):
            # Older llama.cpp servers report a failure in an `error` field, and Gemini as bare JSON.
            if field != b"data":
                name = "error"
            data += (line if field.startswith(b"{") else value) + b"\n"
        elif name == "error" and data:
            data += line
        if len(data) > MAX_REPLY_BYTES:
            raise too_large()
    if data:  # Some servers leave out the last blank line. A cut event fails as JSON.
        yield name, bytes(data).strip()


def _lines(chunks: Iterable[bytes]) -> Iterator[bytes]:
    partial = bytearray()
    after_return = False
    for chunk in chunks:
        if not chunk:
            continue
        lines = (chunk.removeprefix(b"\n") if after_return else chunk).splitlines()
        after_return = chunk.endswith(b"\r")
        rest = b"" if chunk.endswith((b"\r", b"\n")) else lines.pop()
        if lines and partial:
            lines[0] = bytes(partial) + lines[0]
            partial.clear()
        yield from lines
        partial += rest
        if len(partial) > MAX_REPLY_BYTES:
            raise too_large()
    if partial:
        yield bytes(partial)
