"""What a worker process shares between steps."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from celeriac.config.models import Agent
from celeriac.errors import StoreUnavailableError
from celeriac.messages import Message
from celeriac.settings import Settings
from celeriac.store.connection import Connection
from celeriac.store.deployment import DeploymentOps
from celeriac.store.ids import new_id
from celeriac.store.scripts import Op, T
from celeriac.store.sessions import SessionOps
from celeriac.store.views import ViewCache
from celeriac_tasks.runtime.agents import LoadedAgent
from celeriac_tasks.runtime.deltas import DeltaWriter
from celeriac_tasks.runtime.leases import Heartbeat, heartbeat_interval

_RECONNECT_SECONDS = 0.2
# Threads that find both in use send their commands together, which costs less than more connections.
_MOST_CONNECTIONS = 2
_ARCHIVE_PAGE = 200


class Runtime:
    def __init__(
        self, settings: Settings, agents: Mapping[str, Agent], redis: Connection | None = None
    ) -> None:
        self.settings = settings
        self.configs = agents
        self.redis = redis or Connection(settings.find_redis_url(), limit=_MOST_CONNECTIONS)
        self.deployment = DeploymentOps(settings.namespace)
        # The heartbeat waits behind no step, and leaves a silent connection within one beat.
        patience = heartbeat_interval(settings.lease_seconds) / 2
        renewing = redis or Connection(settings.find_redis_url(), patience=patience)
        self.heartbeat = Heartbeat(renewing, self.redis, self.deployment, settings.lease_seconds)
        self.deltas = DeltaWriter(renewing, settings.namespace, lambda run_id: self.wake_hooks(run_id))
        self.views = ViewCache()
        self.agents = {name: LoadedAgent(agent, agents, self.archive) for name, agent in agents.items()}
        self.replace_process: Callable[[], None] | None = None
        """Ends this process, where the pool will start another: the only way to stop a hung tool."""
        self.wake_hooks: Callable[[str], None] = lambda run_id: None
        """Has a run's new events delivered now, and not when the chores next look."""
        self.may_trace = True
        self.takes_turns = True
        """Whether this worker's slots are ones that new runs can start in."""
        self.holder = new_id()
        """Marks the steps of this worker, so that their leases can be ended when it is seen to die."""

    def store(self, op: Callable[..., Op[T]], *args: Any) -> T:
        """Run a store operation, through any outage: a step can do nothing else, and its work must not be lost."""
        while True:
            try:
                return self.redis.run(op(*args))
            except StoreUnavailableError:
                time.sleep(_RECONNECT_SECONDS)

    def archive(self, session_id: str) -> "SessionArchive":
        return SessionArchive(self, SessionOps(self.settings.namespace, session_id))


@dataclass(frozen=True)
class SessionArchive:
    runtime: Runtime
    session: SessionOps

    def originals(self, seqs: Any) -> list[Message]:
        return self.runtime.store(self.session.originals, seqs)

    def message(self, seq: int) -> Message | None:
        return next(iter(self.originals([seq])), None)

    def newest_first(self) -> Iterator[Message]:
        for end in range(self.runtime.store(self.session.length), 0, -_ARCHIVE_PAGE):
            yield from reversed(self.originals(range(max(0, end - _ARCHIVE_PAGE), end)))
