"""What a running tool is given, and what it may raise."""

import math
import threading
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from celeriac.errors import CeleriacError


class ToolError(CeleriacError):
    """Raise it in a tool to give the model an error result with just this message.

    The run goes on, so say what the model should change. The call is never retried, whatever `retries` is.
    """


class Deferred(Exception):
    """Raise it in a tool whose result will come from elsewhere: a webhook, a person, another task.

        def ask_manager(question: str, ctx: ToolContext) -> str:
            mail(question, reply_to=(ctx.run_id, ctx.execution_id))
            raise Deferred(timeout=86400)

    The call stays open, and holds no worker, until `Run.resolve` is called with its `execution_id`.

    Args:
        timeout: Seconds after which the model gets an error result instead. None waits for good.
    """

    def __init__(self, timeout: float | timedelta | None = None) -> None:
        if isinstance(timeout, timedelta):
            timeout = timeout.total_seconds()
        is_number = isinstance(timeout, int | float) and not isinstance(timeout, bool)
        if timeout is not None and not (is_number and 0 < timeout < math.inf):
            raise ValueError(f"The timeout of Deferred must be a number of seconds above 0, not {timeout!r}")
        super().__init__(timeout)
        self.timeout = timeout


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
    deps: dict[str, Any] = field(default_factory=dict, repr=False, hash=False)
    """What `submit` was given for the run's tools, such as a user's id or token. The model never sees it."""
    metadata: dict[str, str] = field(default_factory=dict, hash=False)
    """What `submit` was given to label the run."""

    @property
    def cancelled(self) -> bool:
        """True once nobody waits for the result: the call timed out, or its run was cancelled.

        A plain function cannot be interrupted, so one that takes long should check this and return.
        """
        return self.stop.is_set()
