"""A store in this process's memory: fakeredis, running the real Lua scripts."""

from typing import Any

import redis
import redis.asyncio
from fakeredis import FakeAsyncRedisConnection, FakeRedisConnection, FakeServer

from celeriac.errors import StoreError
from celeriac.store.connection import stand_ins
from celeriac.store.ids import new_id
from celeriac.store.scripts import Command, load

_LONGEST_WAIT_MS = 50
_REQUESTS_FOR_WORK = ("submit", "retry", "steer", "decide", "resolve")


class MemoryStore:
    """Connections made with its `url`, in this process, reach it. It lasts as long as one of them does."""

    def __init__(self) -> None:
        self.url = f"memory://{new_id()}"
        self.server = FakeServer()
        self.failure: BaseException | None = None
        """What broke its workers. Once set, every command raises."""
        self.deserted = False
        """Whether its workers have left. It can still be read, but asking or waiting for work raises."""
        stand_ins[self.url] = self

    def pool(self, library: Any) -> Any:
        """A connection pool of `redis` or `redis.asyncio`."""
        kind = _Connection if library is redis else _AsyncConnection
        return library.ConnectionPool(connection_class=kind, store=self, protocol=2, max_connections=2**31)

    def check(self) -> None:
        """Raise `StoreError` if its workers are broken."""
        if self.failure:
            raise StoreError(f"The in-process worker failed: {self.failure!r}") from self.failure

    def admit(self, command: Command) -> Command:
        """The command to run. Waits are cut short, so that callers, which all ask again, learn of an end."""
        self.check()
        if self.deserted and _asks_for_work(command):
            raise StoreError("The in_process block has ended, so no worker would act on this: call it inside")
        if command[0] == b"BRPOP":
            brief: Command = (*command[:-1], str(_LONGEST_WAIT_MS / 1000))
        elif command[0] == b"XREAD" and b"BLOCK" in command:
            at = command.index(b"BLOCK") + 1
            brief = (*command[:at], min(int(command[at]), _LONGEST_WAIT_MS), *command[at + 1 :])
        else:
            return command
        if self.deserted:
            raise StoreError("The in_process block has ended, so this run cannot go on: wait for it inside")
        return brief


def _asks_for_work(command: Command) -> bool:
    return command[0] == b"EVALSHA" and any(
        command[1] == load(f"client/{name}")[0] for name in _REQUESTS_FOR_WORK
    )


class _Admitting:
    def __init__(self, store: MemoryStore, **options: Any) -> None:
        self._store = store
        super().__init__(server=store.server, **options)  # type: ignore[call-arg]

    def send_command(self, *command: Any, **options: Any) -> Any:
        return super().send_command(*self._store.admit(command), **options)  # type: ignore[misc]


class _Connection(_Admitting, FakeRedisConnection):  # type: ignore[misc]
    pass


class _AsyncConnection(_Admitting, FakeAsyncRedisConnection):  # type: ignore[misc]
    pass
