"""What context management keeps beside a session's context, and its stored form.

Workers of different versions share sessions, so the JSON keeps its keys and their meaning. A field at
its default is left out, never written as null, and a reader ignores the fields that it does not know.
"""

import math
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

from celeriac._support.codec import build, dumps, loads
from celeriac.messages import Usage

_MAX_SCALE = 8
# Providers add a few hundred tokens of their own, so the ratio seen on a small request says little.
_OVERHEAD = 500

Slot = str | None
"""A finished summary, or None for one that a job will deliver."""


class Lesson(NamedTuple):
    """What one model has shown in one session. It is stored as a list, in this order."""

    scale: float = 1
    """The provider's tokens for each token that the agent's counter finds."""
    offset: int = 0
    """The tokens that the provider adds to every request."""
    ceiling: int = 0
    """The counted size to stay under since the provider refused a request; 0 if it has not."""

    def corrected(self, counted: int) -> int:
        """The size that the provider is expected to report for a request of `counted` tokens."""
        return math.ceil(counted * self.scale) + self.offset

    def counted(self, corrected: int) -> int:
        """The inverse of `corrected`."""
        return int((corrected - self.offset) / self.scale)

    def after_reply(self, estimated: int, reported: int) -> "Lesson":
        """The lesson once a request was answered. `reported` is 0 if the provider gave no size."""
        counted = max(self.counted(estimated), 1)
        lesson = self._replace(ceiling=counted) if 0 < self.ceiling < counted else self
        if not reported or 0.9 * estimated <= reported <= estimated:
            return lesson
        if reported <= counted:
            return lesson._replace(scale=1, offset=0)
        # With a little to spare, the next reports fall inside the band above and nothing is rewritten.
        reported += reported // 50
        ratio = 1 + (reported - counted) / (counted + _OVERHEAD)
        scale = round(min(ratio, _MAX_SCALE), 3)
        offset = max(reported - int(counted * scale), 0)
        return lesson._replace(scale=scale, offset=offset)


@dataclass(frozen=True, slots=True)
class Refusal:
    """A request that the provider found too long. The next one must be smaller."""

    size: int
    """Its size, in the counter's own tokens."""
    count: int
    """How many requests in a row have been refused."""
    reason: str
    """The start of what the provider said."""
    model: str
    """The `Sizing.key` of the model that refused it."""
    run: str | None = None
    """The run that must get around it. Some workers store None, and name it with the next request."""


@dataclass(frozen=True, slots=True)
class Plan:
    """A summarization under way. It replaces the session's summary only if all of it succeeds."""

    tokens_before: int
    """The request's estimate when the plan began."""
    covered: int
    """What `Memory.covered` will be."""
    ledger: str
    """What `Memory.ledger` will be."""
    slots: tuple[Slot, ...]
    """The summaries to merge, oldest first."""
    cut: int = 0
    """How many turns are old. Messages are only appended meanwhile, so it stays true."""
    chunks: int = 0
    """How many chunks have gone to the summary model."""
    archived: int = 0
    """How many tool results those chunks held."""
    usage: Usage | None = None
    """What the summary calls have spent. None until the first round is back."""


@dataclass(frozen=True, slots=True)
class Ahead:
    """A summarization that was begun before the trigger."""

    base: str
    """The `Memory.fingerprint` of the summary that it builds on. With any other, it is void."""
    plan: Plan | None
    """None once a job has failed, so that the work is not tried again before the trigger."""

    @property
    def is_out(self) -> bool:
        """Whether it waits for a round of jobs."""
        return self.plan is not None and None in self.plan.slots


@dataclass(frozen=True, slots=True)
class Memory:
    """A session's state between turns. A turn stores it only if it differs from the one it read."""

    summary: str | None = None
    """The latest summary of the turns that left the context."""
    covered: int = -1
    """The `seq` of the last message that the summary reaches."""
    ledger: str = ""
    """The exact values from those turns, one a line, as `ledger.extended` writes them."""
    quotes: tuple[str, ...] = ()
    """What the user wrote in those turns, oldest first, as `quotes.extended` chooses it."""
    plan: Plan | None = None
    """The summarization whose jobs are out."""
    halvings: int = 0
    """How often the summary prompts have been halved because the summary model refused them."""
    dropped: int = 0
    """How many turns have left the context with no summary."""
    lessons: Mapping[str, Lesson] = field(default_factory=dict)
    """What each model has shown, by `Sizing.key`. It is stored as `models`."""
    refusal: Refusal | None = None
    """The last request, if it was refused as too long."""
    ahead: Ahead | None = None
    """The next summary, while it is prepared and until it is needed."""

    def fingerprint(self) -> str:
        """Tells this summary from the session's others."""
        return f"{self.covered}:{zlib.crc32(dumps(self.summary))}"

    @staticmethod
    def decode(data: bytes | None) -> "Memory":
        """Read what `encode` wrote. None stands for a session that has stored nothing."""
        if not data:
            return _EMPTY
        stored = loads(data)
        plan, refusal = stored.get("plan"), stored.get("refusal")
        models = stored.get("models", {})
        return Memory(
            summary=stored.get("summary"),
            covered=stored.get("covered", -1),
            ledger=stored.get("ledger", ""),
            quotes=tuple(stored.get("quotes", ())),
            plan=_read_plan(plan) if plan else None,
            halvings=stored.get("halvings", 0),
            dropped=stored.get("dropped", 0),
            lessons={key: Lesson(*values[:_LESSON_FIELDS]) for key, values in models.items()},
            refusal=build(Refusal, refusal) if refusal else None,
            ahead=_read_ahead(stored["ahead"]) if stored.get("ahead") else None,
        )

    def encode(self) -> bytes:
        """The JSON to store."""
        stored: dict[str, Any] = {}
        if self.summary is not None:
            stored["summary"] = self.summary
            stored["covered"] = self.covered
        if self.ledger:
            stored["ledger"] = self.ledger
        if self.quotes:
            stored["quotes"] = self.quotes
        if self.plan:
            stored["plan"] = _write_plan(self.plan)
        if self.ahead:
            stored["ahead"] = {"base": self.ahead.base}
            if self.ahead.plan:
                stored["ahead"]["plan"] = _write_plan(self.ahead.plan)
        if self.halvings:
            stored["halvings"] = self.halvings
        if self.dropped:
            stored["dropped"] = self.dropped
        if self.lessons:
            stored["models"] = {key: list(lesson) for key, lesson in self.lessons.items()}
        if self.refusal:
            stored["refusal"] = asdict(self.refusal)
            if self.refusal.run is None:
                del stored["refusal"]["run"]
        return dumps(stored)


_EMPTY = Memory()
_LESSON_FIELDS = len(Lesson._fields)


def _read_plan(stored: Mapping[str, Any]) -> Plan:
    usage = build(Usage, stored["usage"]) if stored.get("usage") else None
    return replace(build(Plan, stored), slots=tuple(stored["slots"]), usage=usage)


def _write_plan(plan: Plan) -> dict[str, Any]:
    return {**asdict(plan), "usage": asdict(plan.usage) if plan.usage else {}}


def _read_ahead(stored: Mapping[str, Any]) -> Ahead:
    return Ahead(stored["base"], _read_plan(stored["plan"]) if stored.get("plan") else None)
