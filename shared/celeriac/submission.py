"""One job as a caller hands it in, from the client to the store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from celeriac._support.checks import check_id, check_text
from celeriac.errors import InputError
from celeriac.messages import Message

History = Sequence[Mapping[str, Any]]
"""Messages in OpenAI's chat format."""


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
            from celeriac.config.limits import read_limits

            self.limits = read_limits(self.limits)
