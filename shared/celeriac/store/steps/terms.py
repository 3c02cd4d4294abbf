"""What a worker says of itself when it asks for a step."""

import random
import time
from dataclasses import dataclass, field
from typing import Any

from celeriac._support.forks import after_fork
from celeriac.store.scripts import milliseconds, present
from celeriac.store.views import View, ViewCache

# Tokens are no secrets, and `os.urandom` would let go of the GIL for each.
_dice = random.Random()
after_fork(_dice.seed)


def new_token() -> str:
    """A fencing token. Random, not counted: a counter could repeat after a failover that loses writes."""
    return f"{_dice.getrandbits(64):016x}"


@dataclass(slots=True)
class Terms:
    """The terms of one claim."""

    lease_seconds: float
    views: ViewCache
    traced: bool = False
    holder: str | None = None
    takes_turns: bool = True
    token: str = field(default_factory=new_token)
    asked_at: float = field(default_factory=time.monotonic)
    """The step is this worker's at some moment after this."""
    view: View | None = None
    """The worker's copy of the context, as `encode` last offered it."""

    def encode(self, run_id: str) -> dict[str, Any]:
        """As claims.lua takes them, for a step of this run."""
        view, event_id = self.views.get(run_id) or (None, None)
        self.view = view
        return present(
            {
                "token": self.token,
                "lease": milliseconds(self.lease_seconds),
                "cached": view and {"version": view.version, "length": view.length, "event": event_id},
                "traced": self.traced or None,
                "holder": self.holder,
                "takes_turns": self.takes_turns or None,
            }
        )


@dataclass(frozen=True, slots=True)
class Bid:
    """Asks a commit to claim the run's next steps too. handoff.lua decides."""

    terms: Terms
    queues: tuple[str, ...]
    """Those that the worker consumes, without the namespace."""
    spare: int
    """The worker's idle slots."""
    slots: int = 1
    """The most steps to claim: one for the committing step's slot, and one for each that is set aside."""

    def encode(self, run_id: str) -> dict[str, Any]:
        """As a script's input."""
        return {**self.terms.encode(run_id), "queues": self.queues, "spare": self.spare, "slots": self.slots}


@dataclass(frozen=True, slots=True)
class Successor:
    """A step that a bid won."""

    terms: Terms
    reply: dict[str, Any]
    """What `lease_step` in Lua returned."""

    @property
    def message(self) -> bytes:
        """The Celery message that would have been queued for it."""
        message: bytes = self.reply["message"]
        return message
