"""What the HTTP server needs of the store beyond a client's methods."""

from dataclasses import dataclass
from typing import Any, Literal

from celeriac._support.codec import dumps, loads
from celeriac.store import ids
from celeriac.store.scripts import Op, script

Note = Literal["format", "misfit"]
"""The JSON schema that a run's answer must fit, or null; and why the answer does not, or an empty string."""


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

    def keep_note(self, run_id: str, name: Note, value: Any) -> Op[Any]:
        """Note this on a run, unless it has such a note. Returns the one that it has. It goes with the session."""
        run, encoded = ids.escape(run_id), dumps(value)
        return loads(
            (yield from script("client/keep_note", self.namespace, run=run, name=name, value=encoded))
        )

    def note(self, session_id: str, run_id: str, name: Note | Literal["instructions"]) -> Op[Any]:
        """What `keep_note` noted, or the instructions of a run that can still go on. None if there is nothing."""
        key = f"{self.namespace}:{{{ids.escape(session_id)}}}:session"
        stored = yield (b"HGET", key, f"{name}:{run_id}")
        return loads(stored) if stored else None
