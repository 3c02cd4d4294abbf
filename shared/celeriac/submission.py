"""One job as a caller hands it in, from the client to the store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

from celeriac._support.bounds import MAX_DEPS_BYTES, MAX_PRIORITY, MAX_WAIT_SECONDS
from celeriac._support.checks import check_id, check_metadata, check_object, check_text
from celeriac.attachments import Attachment
from celeriac.attachments.stored import checked_for_prompt
from celeriac.errors import InputError
from celeriac.messages import Message

History = Sequence[Mapping[str, Any]]
"""Messages in OpenAI's chat format."""

_LATEST = datetime(2200, 1, 1, tzinfo=UTC)


@dataclass(slots=True)
class Submission:
    """The arguments of `Client.submit`, which explains them. Making one checks them, or raises `InputError`."""

    agent_id: str
    prompt: str
    session_id: str | None = None
    idempotency_key: str | None = None
    history: History | None = None
    limits: Mapping[str, float] | None = None
    deps: Mapping[str, Any] | None = field(default=None, repr=False)
    metadata: Mapping[str, str] | None = None
    instructions: str | None = None
    priority: int = 0
    fairness_key: str | None = None
    countdown: float | timedelta | None = None
    eta: datetime | str | None = None
    attachments: Sequence[Attachment] | None = None

    messages: Sequence[Message] = field(default=(), init=False)
    """The history, as it will be stored."""
    encoded_deps: bytes | None = field(default=None, init=False, repr=False)
    seconds_to_wait: float | None = field(default=None, init=False)
    """The countdown."""
    start_at: float | None = field(default=None, init=False)
    """The eta, in seconds since the Unix epoch."""

    def __post_init__(self) -> None:
        self._check_ids()
        self._check_inputs()
        self._check_schedule()

    def _check_ids(self) -> None:
        if hasattr(self.agent_id, "id"):
            raise InputError("Workers have the agent, so submit takes only its id: pass agent.id")
        if not check_id("agent id", self.agent_id).isprintable():
            raise InputError(f"The agent id {self.agent_id!r} holds characters that cannot be printed")
        for what, value in (
            ("session id", self.session_id),
            ("idempotency key", self.idempotency_key),
            ("fairness key", self.fairness_key),
        ):
            if value is not None:
                check_id(what, value)

    def _check_inputs(self) -> None:
        if self.attachments is not None:
            self.attachments = checked_for_prompt(self.attachments)
        check_text("prompt", self.prompt, allow_blank=bool(self.attachments))
        if self.instructions is not None:
            check_text("instructions", self.instructions, allow_blank=True)
        if self.history is not None:
            from celeriac.history import from_openai

            self.messages = from_openai(self.history, "history")
        if self.limits is not None:
            from celeriac.config.limits import read_limits

            self.limits = read_limits(self.limits)
        if self.deps is not None:
            self.encoded_deps = check_object("deps", self.deps, MAX_DEPS_BYTES)
        if self.metadata is not None:
            self.metadata = check_metadata(self.metadata)

    def _check_schedule(self) -> None:
        priority = self.priority
        if not isinstance(priority, int) or isinstance(priority, bool) or abs(priority) > MAX_PRIORITY:
            raise InputError(
                f"The priority must be a whole number from -{MAX_PRIORITY:,} to {MAX_PRIORITY:,}, not {priority!r:.80}"
            )
        if self.countdown is not None and self.eta is not None:
            raise InputError("Give a countdown or an eta, not both")
        if self.countdown is not None:
            self.seconds_to_wait = _seconds(self.countdown)
        if self.eta is not None:
            self.start_at = _moment(self.eta).timestamp()


def _seconds(countdown: float | timedelta) -> float:
    seconds = countdown.total_seconds() if isinstance(countdown, timedelta) else countdown
    if isinstance(seconds, bool) or not isinstance(seconds, int | float) or not seconds <= MAX_WAIT_SECONDS:
        raise InputError(
            f"The countdown must be a number of seconds up to {MAX_WAIT_SECONDS:,}, not {seconds!r:.80}"
        )
    return max(seconds, 0)


def _moment(eta: datetime | str) -> datetime:
    try:
        moment = eta if isinstance(eta, datetime) else datetime.fromisoformat(eta.strip())
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"The eta must be a datetime, or ISO 8601 text such as 2030-01-31T09:00:00+01:00, not {eta!r:.80}"
        ) from None
    if moment.utcoffset() is None:  # As in Celery.
        moment = moment.replace(tzinfo=UTC)
    if moment > _LATEST:
        raise InputError(f"The eta must be before the year {_LATEST.year}")
    return moment
