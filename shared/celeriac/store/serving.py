"""What the HTTP server needs of the store beyond a client's methods."""

from dataclasses import dataclass
from typing import Any

from celeriac._support.codec import dumps, loads
from celeriac.store import ids
from celeriac.store.scripts import Op, script


@dataclass(frozen=True, slots=True)
class ServingOps:
    """Operations on one namespace."""

    namespace: str

    def agents(self) -> Op[list[str]]:
        """The ids of the agents that living workers have, sorted."""
        now = int((yield (b"TIME",))[0]) * 1000
        found = yield (b"ZRANGEBYSCORE", f"{self.namespace}:agents", now, "+inf")
        return sorted(agent_id.decode() for agent_id in found)

    def is_key_taken(self, idempotency_key: str) -> Op[bool]:
        """Whether a submission with this key would return an earlier run."""
        return bool((yield (b"HEXISTS", f"{self.namespace}:idempotency", ids.escape(idempotency_key))))

    def keep_format(self, run_id: str, schema: dict[str, Any]) -> Op[None]:
        """Note the JSON schema that a run's answer must fit, unless it has one. It goes with the session."""
        yield from script("client/keep_format", self.namespace, run=ids.escape(run_id), format=dumps(schema))

    def format_of(self, session_id: str, run_id: str) -> Op[dict[str, Any] | None]:
        """What `keep_format` noted, if anything."""
        key = f"{self.namespace}:{{{ids.escape(session_id)}}}:session"
        stored = yield (b"HGET", key, f"format:{run_id}")
        return loads(stored) if stored else None
