"""What a running tool is given, and what it may raise."""

import threading
from dataclasses import dataclass, field

from celeriac.errors import CeleriacError


class ToolError(CeleriacError):
    """Raise it in a tool to give the model an error result with just this message. It is never retried."""


@dataclass(frozen=True)
class ToolContext:
    """The call that is running. A tool gets it through a parameter annotated with this class."""

    agent_id: str
    session_id: str
    run_id: str
    execution_id: str
    """The same on every attempt, so it serves as an idempotency key."""
    attempt: int
    stop: threading.Event = field(default_factory=threading.Event, repr=False, compare=False)

    @property
    def cancelled(self) -> bool:
        """True once nobody waits for the result: the call timed out, or its run was cancelled."""
        return self.stop.is_set()
