"""A request while it is being shaped, and the interface of the strategies that shape it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

from celeriac.config.models import Agent
from celeriac.messages import Kind, Message
from celeriac_tasks.context.base import Notice, Situation, SummaryJob
from celeriac_tasks.context.meter import Meter
from celeriac_tasks.context.outputs import SHORTENED, as_first_seen
from celeriac_tasks.context.sizing import Sizing


@dataclass(frozen=True, slots=True)
class Setup:
    """What stays the same from turn to turn."""

    agent: Agent
    meter: Meter
    sizing: Sizing
    has_tools: bool
    recall: bool
    """Whether the model is offered `get_tool_response`."""


class Draft:
    """The next request. It lives for one call of `ContextManager.prepare`."""

    def __init__(self, setup: Setup, situation: Situation) -> None:
        self.setup = setup
        self.situation = situation
        self.run_id = run_id = situation.run_id
        self.size = setup.meter.size
        self.memory = situation.memory
        self.budget = setup.sizing.budget(self.memory)
        # A notice ends with its run. Most messages have no kind, which is the cheapest test.
        self.messages = [
            m for m in situation.messages if not m.kind or m.kind != Kind.NOTICE or m.run_id == run_id
        ]
        self.total = self.budget.fixed + setup.meter.context(self.messages)
        self.changed = False
        self.events: list[Notice] = []
        self.summary: str | None = None
        self.ahead: Sequence[SummaryJob] = ()
        """Jobs to run beside the request."""
        self.waits = False
        """Whether no request can be made until such jobs are back."""
        self.trouble = ""
        """Why less could be freed than usual, for the error if the request does not fit."""

    @property
    def estimate(self) -> int:
        """The size that the provider is expected to report."""
        return self.budget.lesson.corrected(self.total)

    def is_request(self, message: Message) -> bool:
        """Whether the user wrote `message` in this run. Such a message is never shortened or dropped."""
        return message.run_id == self.run_id and message.role == "user"

    def rewrite(self, messages: list[Message], strategy: str | None) -> None:
        """Make `messages` the context. If that changes it, report a compaction by `strategy`."""
        if messages == self.messages:
            return
        before = self.estimate
        self.messages, self.changed = messages, True
        self.total = self.budget.fixed + self.setup.meter.context(messages)
        if strategy:
            sizes = {"tokens_before": before, "tokens_after": self.estimate}
            self.events.append(("compaction", {"strategy": strategy, **sizes}))

    def overflow(self) -> Notice:
        """The event that says that the request has outgrown the trigger."""
        sizing = self.setup.sizing
        sizes = {"estimated_tokens": self.estimate, "context_limit": sizing.window, "trigger": sizing.trigger}
        return "context_overflow", sizes

    def originals(self, messages: Iterable[Message]) -> dict[int | None, Message]:
        """The transcript's form of `messages`, by `seq`. It reads Redis, unless none has a `seq`."""
        seqs = [message.seq for message in messages if message.seq is not None]
        if not seqs:
            return {}
        return dict(zip(seqs, self.situation.originals(seqs), strict=True))

    def restored(self, turns: Sequence[Sequence[Message]]) -> list[list[Message]]:
        """`turns` as they were before anything here shortened them."""
        whole = self.originals(m for turn in turns for m in turn if m.kind in SHORTENED)

        def restore(message: Message) -> Message:
            return as_first_seen(message, whole[message.seq]) if message.seq in whole else message

        return [list(map(restore, turn)) for turn in turns]


class Strategy(Protocol):
    """One way to keep a context small. It is shared by threads, so its state goes in the draft."""

    def shape(self, draft: Draft) -> Sequence[SummaryJob] | None:
        """Rewrite `draft`, or return the jobs that must run first."""
        ...
