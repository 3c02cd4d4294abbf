"""What a supervisor does for a worker process that has died, so that its steps need not wait for their leases."""

import contextlib
import json
import threading
from dataclasses import asdict, dataclass

from celeriac.errors import CeleriacError


@dataclass(frozen=True)
class Identity:
    """How the store knows a worker process. The process tells its supervisor as it starts."""

    redis_url: str
    namespace: str
    lease_seconds: float
    name: str
    holder: str

    def encode(self) -> bytes:
        """For the link to the supervisor."""
        return json.dumps(asdict(self)).encode()


def clear_up(encoded: bytes) -> None:
    """End the leases of the dead process that sent this identity. If Redis is away, they run out as usual."""
    threading.Thread(target=_clear_up, args=(Identity(**json.loads(encoded)),), daemon=True).start()


def _clear_up(dead: Identity) -> None:
    # Imported here, since most supervisors never need Redis and should stay small.
    from celeriac.store.connection import Connection
    from celeriac.store.deployment import DeploymentOps

    store = DeploymentOps(dead.namespace)
    with contextlib.suppress(CeleriacError), contextlib.closing(Connection(dead.redis_url)) as redis:
        redis.run(store.end_leases(dead.holder, dead.lease_seconds))
        redis.run(store.leave(dead.name))
