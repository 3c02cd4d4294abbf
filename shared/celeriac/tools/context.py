"""What a running tool is given, and what it may raise."""

import threading
from dataclasses import dataclass, field

from celeriac.errors import CeleriacError


class ToolError(CeleriacError):
    """Raise it in a tool to give the model an error result with just this message.

    The run goes on, so say what the model should change. The call is never retried, whatever `retries` is.
    """


@dataclass(frozen=True)
class ToolContext:
    """The call that is running.

    A tool gets it through a parameter annotated with this class, which the model does not see:

        def charge(amount: int, ctx: ToolContext) -> str:
            return payments.create(amount, idempotency_key=ctx.execution_id)
    """

    agent_id: str
    """The agent whose model made the call."""
    session_id: str
    """The conversation that the call belongs to."""
    run_id: str
    """The run that the call belongs to."""
    execution_id: str
    """The call's id. It is the same on every attempt, so it serves as an idempotency key."""
    attempt: int
    """1 for the first attempt at this call, and higher when it is repeated."""
    stop: threading.Event = field(default_factory=threading.Event, repr=False, compare=False)
    """Set once the call is `cancelled`. `stop.wait(seconds)` is a sleep that ends early then."""

    @property
    def cancelled(self) -> bool:
        """True once nobody waits for the result: the call timed out, or its run was cancelled.

        A plain function cannot be interrupted, so one that takes long should check this and return.
        """
        return self.stop.is_set()
