"""Runs store operations against Redis, blocking. `async_connection` builds on the same base."""

import contextlib
import os
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Protocol
from weakref import WeakValueDictionary

import hiredis
import redis
from redis import exceptions

from celeriac._support.redaction import redact
from celeriac.errors import (
    ConfigError,
    InputError,
    NotFoundError,
    StateError,
    StoreError,
    StoreUnavailableError,
)
from celeriac.store.ids import unescape
from celeriac.store.lanes import Lanes
from celeriac.store.requirements import TOO_OLD
from celeriac.store.scripts import Command, Op, T
from celeriac.store.silence import SILENT, is_silent
from celeriac.store.urls import Address, parse

_REFUSALS = {"input": InputError, "missing": NotFoundError, "state": StateError, "store": StoreError}
_PASSING = ("READONLY", "LOADING", "BUSY", "MISCONF", "MASTERDOWN", "NOREPLICAS", "UNBLOCKED", "read only")
_MASTER_CHECK_SECONDS = 1.0
PATIENCE_SECONDS = 1.0
IDLE_SECONDS = 3.0
_KEPT_IDLE = 2
# redis-py's own packing takes milliseconds for a read of a thousand streams.
pack: Callable[[Any], bytes] = hiredis.pack_command
# How Redis 6.0 answers a script's ZADD GT, and its exclusive stream range.
_SIGNS_OF_AGE = re.compile(r"Error running script.*(syntax error|Invalid stream ID)")
_DEFAULTS = {"protocol": 2, "socket_connect_timeout": 5, "socket_timeout": 30, "socket_keepalive": True}


class StandIn(Protocol):
    """Something in this process that takes a server's place."""

    def pool(self, library: Any) -> Any:
        """A connection pool of `redis` or `redis.asyncio`."""


stand_ins: WeakValueDictionary[str, StandIn] = WeakValueDictionary()
"""By the URL that reaches each."""


def checks_host_name(address: Address) -> bool:
    """Whether a TLS certificate must name the host. Left to itself, redis-py 5 would accept any name."""
    verifies = address.options.get("ssl_cert_reqs") != "none"
    return verifies and bool(address.options.get("ssl_check_hostname", True))


def _pool(library: Any, address: Address) -> Any:
    """A pool of `redis` or `redis.asyncio`, used only to make connections and to ask Sentinel."""
    options = {**_DEFAULTS, **address.options, "decode_responses": False, "max_connections": 2**31}
    if address.sentinels:
        sentinel_options = {"password": address.sentinel_password, "socket_timeout": 1, "retry": None}
        sentinel = library.Sentinel(address.sentinels, sentinel_kwargs=sentinel_options)
        pool = library.SentinelConnectionPool(address.master, sentinel, **options)
    elif "path" in options:
        del options["socket_keepalive"]
        pool = library.ConnectionPool(connection_class=library.UnixDomainSocketConnection, **options)
    else:
        if address.tls:
            options["ssl_check_hostname"] = checks_host_name(address)
        kind = library.SSLConnection if address.tls else library.Connection
        pool = library.ConnectionPool(connection_class=kind, **options)
    try:
        pool.make_connection()
    except TypeError as error:
        option = str(error).rpartition("argument ")[2]
        raise ConfigError(f"The Redis URL has an option that does not apply: {option}") from None
    return pool


def server_time() -> Op[float]:
    seconds, microseconds = yield (b"TIME",)
    return int(seconds) + int(microseconds) / 1e6


def blocks_for(command: Command) -> float | None:
    """The seconds for which a blocking read may rightly go unanswered. None for any other command."""
    if command[0] in (b"BLPOP", b"BRPOP"):
        return float(command[-1])
    if command[0] == b"XREAD" and b"BLOCK" in command:
        return int(command[command.index(b"BLOCK") + 1]) / 1000
    return None


class BaseConnection:
    """Keeps its own stack of idle connections: redis-py's pool and client double the cost of a command."""

    def __init__(self, url: str, library: Any) -> None:
        stand_in = stand_ins.get(url)
        self.address = Address({"path": url}) if stand_in else parse(url)
        self._pool = stand_in.pool(library) if stand_in else _pool(library, self.address)
        self._idle: deque[tuple[Any, float]] = deque()
        """Each with when it was last used, oldest first."""
        self._networked = not stand_in
        self._trimmer: Any = None
        self._pid = os.getpid()
        self._connected = False
        self._master_checked = 0.0

    def has_connected(self) -> bool:
        return self._connected

    def _take(self) -> Any:
        self._notice_fork()
        try:
            return self._idle.pop()[0]
        except IndexError:
            return self._pool.make_connection()

    def _put_back(self, connection: Any) -> None:
        # One that a full server refused would be taken first again, and hide those that work.
        if _is_connected(connection):
            self._idle.append((connection, time.monotonic()))

    def _notice_fork(self) -> None:
        if self._pid != os.getpid():
            self._start_afresh()
            self._pid = os.getpid()

    def _start_afresh(self) -> None:
        self._idle, self._trimmer = deque(), None

    def _has_spares(self) -> bool:
        return self._networked and len(self._idle) > _KEPT_IDLE

    def _take_unused(self) -> list[Any]:
        """The spare connections that nothing has needed for a while."""
        unused = []
        with contextlib.suppress(IndexError):  # Another thread took the last.
            while self._has_spares() and time.monotonic() - self._idle[0][1] >= IDLE_SECONDS:
                unused.append(self._idle.popleft()[0])
        return unused

    def _master_check_is_due(self) -> bool:
        """After a planned failover the old master takes writes for ten seconds more, and they are lost."""
        due = time.monotonic() - self._master_checked > _MASTER_CHECK_SECONDS
        if due:
            self._master_checked = time.monotonic()
        return due

    def _has_left(self, connection: Any) -> bool:
        return bool(self._pool.master_address != (connection.host, connection.port))

    def _explain(self, error: exceptions.RedisError) -> Exception:
        text = redact(str(error))
        if text.startswith("CELERIAC "):
            _, kind, message = text.split(" ", 2)
            return _REFUSALS[kind](unescape(message) if kind == "missing" else message)
        if isinstance(error, exceptions.NoScriptError):
            return error
        if isinstance(error, exceptions.AuthenticationError):
            return StoreError(f"Redis at {self.address} refused the user name or password")
        if isinstance(error, exceptions.OutOfMemoryError) or "used memory > 'maxmemory'" in text:
            return StoreUnavailableError(
                f"Redis at {self.address} is out of memory: raise maxmemory or delete sessions"
            )
        if isinstance(error, exceptions.ConnectionError | exceptions.TimeoutError) or _is_passing(error):
            return StoreUnavailableError(f"Cannot use Redis at {self.address}: {text}")
        if _SIGNS_OF_AGE.search(text):
            return StoreError(f"{TOO_OLD}, and the server at {self.address} seems older: {text}")
        return StoreError(f"Redis at {self.address} refused a request: {text}")


def _is_passing(error: exceptions.RedisError) -> bool:
    passing = exceptions.ReadOnlyError | exceptions.MasterDownError
    return isinstance(error, passing) or any(word in str(error) for word in _PASSING)


def worth_repeating(error: exceptions.RedisError, reused: bool) -> bool:
    """Whether an idle connection had gone stale. Every script is safe to send twice."""
    return reused and (isinstance(error, exceptions.ConnectionError) or _is_passing(error))


def _for_the_rest(error: exceptions.RedisError) -> exceptions.RedisError:
    """What the commands get that were sent behind the one which failed."""
    if isinstance(error, exceptions.ResponseError):
        return exceptions.ConnectionError(f"an earlier command was refused: {error}")
    return error


def _is_connected(connection: Any) -> bool:
    try:
        return bool(connection.is_connected)
    except AttributeError:  # The blocking connections of older redis-py have only their socket.
        return connection._sock is not None


class Connection(BaseConnection):
    """Safe to share between threads, and to use after a fork.

    Args:
        url: Where Redis is.
        limit: The most connections in use at once, not counting blocking reads. Threads share them.
        patience: Seconds without a reply before a connection is suspected of having gone silent.
    """

    def __init__(self, url: str, *, limit: int | None = None, patience: float = PATIENCE_SECONDS) -> None:
        super().__init__(url, redis)
        self._limit = limit
        self._patience = patience
        self._start_afresh()

    def _start_afresh(self) -> None:
        super()._start_afresh()
        self._lanes = Lanes(self._limit, self._exchange) if self._limit else None
        self._trimming = threading.Lock()

    def run(self, op: Op[T]) -> T:
        try:
            request = next(op)
            while True:
                if not isinstance(request, tuple):
                    time.sleep(request)
                    request = op.send(None)
                    continue
                try:
                    reply = self._send(request)
                except exceptions.RedisError as error:
                    request = op.throw(self._explain(error))
                else:
                    request = op.send(reply)
        except StopIteration as end:
            result: T = end.value
            return result

    def _send(self, command: Command) -> Any:
        self._notice_fork()
        if self._lanes and blocks_for(command) is None:
            reply = self._lanes.send(command)
        else:
            [reply] = self._exchange([command])
        if isinstance(reply, exceptions.RedisError):
            raise reply
        return reply

    def _exchange(self, commands: Sequence[Command]) -> list[Any]:
        """Each command's reply or error."""
        connection = self._take()
        replies: list[Any] = []
        try:
            if self.address.sentinels and _is_connected(connection):
                self._follow_master(connection)
            while len(replies) < len(commands):
                reused = _is_connected(connection)
                try:
                    self._ask(connection, commands[len(replies) :], replies)
                except exceptions.RedisError as error:
                    connection.disconnect()  # Sentinel's would stay open, with replies still to come.
                    if isinstance(error, exceptions.TimeoutError):
                        self.close()  # The server may be gone, and each idle connection would wait as long.
                    if not worth_repeating(error, reused):
                        replies.append(error)
                        replies += [_for_the_rest(error)] * (len(commands) - len(replies))
            return replies
        except BaseException:
            # Interrupted between request and reply: the next caller would read this reply.
            connection.disconnect()
            raise
        finally:
            self._put_back(connection)
            if self._has_spares() and self._trimming.acquire(blocking=False):
                threading.Thread(target=self._trim, name="redis-trim", daemon=True).start()

    def _ask(self, connection: Any, commands: Sequence[Command], replies: list[Any]) -> None:
        """Add to `replies` until the connection fails, or its server turns out to be of no use for now."""
        is_watched = self._networked and _is_connected(connection)
        # Left to the sending, a Sentinel connection would skip discovery and go to localhost.
        if not _is_connected(connection):
            connection.connect()
        if self._networked:
            connection.send_packed_command([b"".join(map(pack, commands))], check_health=False)
        else:
            for command in commands:
                connection.send_command(*command, check_health=False)
        for command in commands:
            if is_watched:
                self._expect_reply(connection, command)
            try:
                replies.append(connection.read_response())
            except exceptions.ResponseError as error:
                if _is_passing(error):
                    raise
                replies.append(error)
            else:
                self._connected = True

    def _expect_reply(self, connection: Any, command: Command) -> None:
        if connection.can_read(self._patience + (blocks_for(command) or 0)):
            return
        if is_silent(connection.can_read, self._pool.make_connection, self._patience):
            self.close()  # The idle ones took the same route.
            raise exceptions.ConnectionError(SILENT)

    def _trim(self) -> None:
        try:
            while self._has_spares():
                time.sleep(IDLE_SECONDS)
                for connection in self._take_unused():
                    connection.disconnect()
        finally:
            self._trimming.release()

    def _follow_master(self, connection: Any) -> None:
        if self._master_check_is_due():
            with contextlib.suppress(exceptions.RedisError):
                self._pool.get_master_address()
        if self._has_left(connection):
            connection.disconnect()

    def close(self) -> None:
        while self._idle:
            self._take().disconnect()
