"""Byte streams to a server: a socket, and TLS over any other channel.

A read takes all that has arrived, in as few system calls as it can: each one hands the interpreter to
another thread. Failures are `OSError`, and a wait that ran out is `TimeoutError`.
"""

import select
import socket
import ssl
from typing import Protocol

from celeriac_tasks.providers.wire.open_files import out_of_the_way

READ_BYTES = 64 * 1024
_RECORD_BYTES = 16 * 1024  # The most that one TLS record holds.


class Channel(Protocol):
    """A connected stream, used by one thread at a time."""

    def read(self, timeout: float | None) -> bytes:
        """What has arrived, once anything has. Empty at the end of the stream."""

    def write(self, data: bytes, timeout: float | None) -> None:
        """Send it all. The timeout is for each wait."""

    def is_quiet(self) -> bool:
        """Whether the other side has neither sent anything nor hung up."""

    def close(self) -> None:
        """Hang up."""


class Tcp:
    """A socket that never blocks, so that reading what is already there needs no wait first."""

    def __init__(self, host: str, port: int, timeout: float | None) -> None:
        self._socket = out_of_the_way(socket.create_connection((host, port), timeout))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.setblocking(False)
        self._just_wrote = False

    def read(self, timeout: float | None) -> bytes:
        must_wait, self._just_wrote = self._just_wrote, False
        while not must_wait or self._is_ready(timeout):
            try:
                return self._socket.recv(READ_BYTES)
            except BlockingIOError:
                must_wait = True
        raise TimeoutError("timed out")

    def write(self, data: bytes, timeout: float | None) -> None:
        self._just_wrote = True
        rest = memoryview(data)
        while rest:
            try:
                rest = rest[self._socket.send(rest) :]
            except BlockingIOError:
                if not self._is_ready(timeout, writing=True):
                    raise TimeoutError("timed out") from None

    def is_quiet(self) -> bool:
        return not self._is_ready(0)

    def close(self) -> None:
        self._socket.close()

    def _is_ready(self, timeout: float | None, writing: bool = False) -> bool:
        if hasattr(select, "poll"):  # `select` takes no descriptor above 1,023, except on Windows.
            poll = select.poll()
            poll.register(self._socket, select.POLLOUT if writing else select.POLLIN)
            return bool(poll.poll(None if timeout is None else min(timeout * 1000, 2**31 - 1)))
        one = [self._socket]
        return any(select.select([] if writing else one, one if writing else [], one, timeout))


class Tls:
    """Decrypts in memory. An `SSLSocket` would give one record, and so one token, for two system calls."""

    def __init__(self, below: Channel, context: ssl.SSLContext, host: str, timeout: float | None) -> None:
        self._below = below
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_hostname=host)
        self._ended = False
        while True:
            try:
                self._tls.do_handshake()
                break
            except ssl.SSLWantReadError:
                self._receive(timeout)
        self._flush(timeout)

    def read(self, timeout: float | None) -> bytes:
        records: list[bytes] = []
        while not (records or self._ended):
            if not self._incoming.pending:
                self._receive(timeout)
            try:
                while record := self._tls.read(_RECORD_BYTES):
                    records.append(record)
                    if not self._incoming.pending:
                        break
                else:
                    self._ended = True
            except ssl.SSLWantReadError:
                pass
            except (ssl.SSLEOFError, ssl.SSLZeroReturnError):  # HTTP's framing shows if anything is missing.
                self._ended = True
        return b"".join(records)

    def write(self, data: bytes, timeout: float | None) -> None:
        rest = memoryview(data)
        while rest:  # In pieces, since the buffer never shrinks.
            try:
                rest = rest[self._tls.write(rest[:READ_BYTES]) :]
            except ssl.SSLWantReadError:  # The server began another handshake.
                self._receive(timeout)
            self._flush(timeout)

    def is_quiet(self) -> bool:
        return not (self._ended or self._incoming.pending) and self._below.is_quiet()

    def close(self) -> None:
        self._below.close()

    def _flush(self, timeout: float | None) -> None:
        if self._outgoing.pending:
            self._below.write(self._outgoing.read(), timeout)

    def _receive(self, timeout: float | None) -> None:
        self._flush(timeout)
        if data := self._below.read(timeout):
            self._incoming.write(data)
        else:
            self._incoming.write_eof()
