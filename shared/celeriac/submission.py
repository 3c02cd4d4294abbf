"""One job as a caller hands it in, from the client to the store."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from celeriac._support.checks import check_id, check_text
from celeriac.errors import InputError
from celeriac.messages import Message

History = Sequence[Mapping[str, Any]]
"""Messages in OpenAI's chat format."""

# Each limit's least value, and whether it is a whole number.
_LIMITS = {
    "max_tool_calls": (0, True),
    "max_parallel_tools": (1, True),
    "max_total_tokens": (1, True),
    "max_cost": (1e-9, False),
    "timeout_seconds": (0.001, False),
}
_LARGEST_LIMIT = 10**10


@dataclass(slots=True)
class Submission:
    """The arguments of `Client.submit`, which explains them. Making one checks them, or raises `InputError`."""

    agent_id: str
    prompt: str
    session_id: str | None = None
    idempotency_key: str | None = None
    history: History | None = None
    limits: Mapping[str, float] | None = None
    messages: Sequence[Message] = field(default=(), init=False)
    """The history, as it will be stored."""

    def __post_init__(self) -> None:
        if not check_id("agent id", self.agent_id).isprintable():
            raise InputError(f"The agent id {self.agent_id!r} holds characters that cannot be printed")
        check_text("prompt", self.prompt)
        if self.session_id is not None:
            check_id("session id", self.session_id)
        if self.idempotency_key is not None:
            check_id("idempotency key", self.idempotency_key)
        if self.history is not None:
            from celeriac.history import from_openai

            self.messages = from_openai(self.history, "history")
        if self.limits is not None:
            self.limits = _check_limits(self.limits)


def _check_limits(limits: Mapping[str, float]) -> dict[str, float]:
    if not isinstance(limits, Mapping):
        raise InputError(f"limits must be a mapping, not {type(limits).__name__}")
    checked: dict[str, float] = {}
    for given, value in limits.items():
        name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(given)).lower()
        if name not in _LIMITS:
            raise InputError(f"Unknown limit {given!r}. The limits are: {', '.join(_LIMITS)}")
        if value is None:
            continue
        least, whole = _LIMITS[name]
        is_number = isinstance(value, int if whole else int | float) and not isinstance(value, bool)
        if not is_number or not least <= value:
            kind = "a whole number" if whole else "a number"
            raise InputError(f"The limit {given} must be {kind} of at least {least}, not {value!r}")
        checked[name] = min(value, checked.get(name, _LARGEST_LIMIT))
    return checked
