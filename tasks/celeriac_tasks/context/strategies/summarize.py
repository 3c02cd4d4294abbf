"""Strategy `summarize`: old turns are summarized in parallel chunks, merged, and replaced.

The work spans several calls. Between them, memory holds a `plan`; the summary, ledger and `covered`
(the seq up to which the summary reaches) change only when a plan succeeds.
"""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import NamedTuple

from celeriac.messages import Kind, Usage
from celeriac_tasks.context import fitting, ledger, placement, quotes
from celeriac_tasks.context.base import SummaryJob, SummaryPart
from celeriac_tasks.context.draft import Draft, Setup
from celeriac_tasks.context.memory import Plan, Slot
from celeriac_tasks.context.prompts import NoRoomError, Prompts, prompt_limit
from celeriac_tasks.context.turns import Layout, Turn, flat, lay_out

_MAX_HALVINGS = 5


class Old(NamedTuple):
    """The turns that are to leave the context."""

    cut: int
    """How many they are."""
    uncovered: list[Turn]
    """Those that no summary covers yet, as they were before anything shortened them."""


class Summarizing:
    """Replaces old turns by a rolling summary, and falls back on `compact` if none can be had."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._config = setup.agent.context
        self._prompt_limit = prompt_limit(setup)

    def shape(self, draft: Draft) -> Sequence[SummaryJob] | None:
        """Begin a plan above the trigger, or go on with the one whose jobs are back."""
        plan = draft.memory.plan
        if not plan and draft.total <= draft.budget.trigger:
            return None
        layout = lay_out(draft)
        self._set_budget(draft, layout)
        try:
            if plan:
                return self._resume(draft, layout, plan, draft.situation.parts or ())
            return self._begin(draft, layout) if draft.total > draft.budget.trigger else None
        except NoRoomError as error:
            self._fall_back(draft, str(error))
            return None

    def _set_budget(self, draft: Draft, layout: Layout) -> None:
        budget = draft.budget
        standing = draft.size(layout.standing)
        if not self._config.target_tokens:
            budget = replace(budget, target=budget.target + standing // 2)
        floor = budget.fixed + standing + draft.size(filter(draft.is_request, draft.messages))
        if summary := draft.memory.summary:
            floor += draft.size(placement.summary_messages(draft, summary))
        if budget.trigger - floor < max(budget.room // 8, 16):
            # No compaction can get clear of the trigger, so wait until one would halve the rest.
            newest = draft.size(m for m in flat(layout.turns[layout.open_from :]) if not draft.is_request(m))
            trigger = min(max(2 * floor + newest, budget.trigger), budget.limit)
            budget = replace(budget, target=min(floor + newest, trigger), trigger=trigger)
        draft.budget = budget

    def _begin(self, draft: Draft, layout: Layout) -> Sequence[SummaryJob] | None:
        if draft.total <= draft.budget.limit and gains_little(draft, layout):
            return None
        plan = new_plan(draft, draft.estimate)
        overflow = draft.overflow()
        old = self._old(draft, layout, plan)
        jobs = self._extend(draft, plan, old)
        if not jobs and plan.slots:
            draft.rewrite(placement.rebuilt(draft, layout, old.cut), "summarize")
        if jobs or draft.events or draft.total > draft.budget.limit:
            draft.events.insert(0, overflow)
        return jobs

    def _old(self, draft: Draft, layout: Layout, plan: Plan) -> Old:
        first, whole = self._pending(draft, layout, plan)
        least = max(layout.recent_from(self._config.preserve_recent_turns), first)
        cut = self._cut(draft, layout, plan, least, whole)
        return Old(cut, [turn for turn in whole[: cut - first] if turn])

    def _pending(self, draft: Draft, layout: Layout, plan: Plan) -> tuple[int, list[Turn]]:
        """How many turns `plan` covers, and the closed turns after those, as they first were."""
        first = plan.cut
        while first < layout.open_from and _covered(layout.turns[first], plan.covered):
            first += 1
        pending = [
            [m for m in turn if m.kind != Kind.NOTICE and not _covered([m], plan.covered)]
            for turn in layout.turns[first : layout.open_from]
        ]
        return first, draft.restored(pending)

    def _extend(self, draft: Draft, plan: Plan, old: Old) -> list[SummaryJob]:
        """The jobs for the old turns that `plan` does not cover. If there are any, the plan is stored."""
        plan, jobs = self._extended(draft, plan, old)
        if jobs:
            draft.memory = replace(draft.memory, plan=plan)
        return jobs

    def _extended(self, draft: Draft, plan: Plan, old: Old) -> tuple[Plan, list[SummaryJob]]:
        messages = flat(old.uncovered)
        if all(map(draft.is_request, messages)):
            return plan, []
        previous = "".join(filter(None, plan.slots))
        jobs = self._prompts(draft).chunks(old.uncovered, previous)
        seqs = [message.seq for message in messages if message.seq is not None]
        plan = replace(
            plan,
            cut=old.cut,
            ledger=self._ledger(draft, plan, old.uncovered),
            covered=max([plan.covered, *seqs]),
            slots=plan.slots + (None,) * len(jobs),
            chunks=plan.chunks + len(jobs),
            archived=plan.archived + sum(message.role == "tool" for message in messages),
        )
        return plan, jobs

    def _cut(self, draft: Draft, layout: Layout, plan: Plan, cut: int, pending: list[Turn]) -> int:
        """How many turns must leave: `cut`, or more if the others would take too much room."""
        budget, meter, turns = draft.budget, self._setup.meter, layout.turns
        # The new summary is taken to be as long as the last. If it is much longer, `_finish` cuts again.
        summary = meter.text(plan.slots[0] or "") if plan.slots else self._aim(draft) // 4
        allowance = ledger.allowance(budget.room)
        listed = ledger.shown(meter, plan.ledger, (), allowance)
        if meter.text(listed) < 0.9 * allowance:
            listed = ledger.shown(meter, self._ledger(draft, plan, pending), (), allowance)
        total = budget.fixed + draft.size(layout.standing) + placement.frame_size(draft)
        said = quotes.extended(draft, flat(turns[:cut]))
        total += summary + meter.text(listed + quotes.shown(meter, said, (), budget.room))
        total += draft.size(
            m for i, turn in enumerate(turns) for m in turn if i >= cut or draft.is_request(m)
        )
        midway = (budget.target + budget.trigger) // 2
        # The reply that the user is answering is worth more than the slack.
        newest = layout.recent_from(1)
        while cut < layout.open_from and total > (budget.trigger if cut >= newest else midway):
            total -= draft.size(message for message in turns[cut] if not draft.is_request(message))
            cut += 1
        return cut

    def _resume(
        self, draft: Draft, layout: Layout, plan: Plan, parts: Sequence[SummaryPart]
    ) -> Sequence[SummaryJob] | None:
        usage = sum((part.usage for part in parts), plan.usage or Usage())
        plan = replace(plan, usage=usage)
        failed = [part for part in parts if not (part.text or "").strip()]
        if needs_smaller_prompts(draft, failed):
            draft.memory = replace(draft.memory, halvings=draft.memory.halvings + 1, plan=None)
            if all(part.refused for part in failed) and len(parts) == plan.slots.count(None):
                plan, jobs = self._redone(draft, plan, parts)
                draft.memory = replace(draft.memory, plan=plan)
                return jobs
            plan = replace(new_plan(draft, plan.tokens_before), usage=usage)
            return self._extend(draft, plan, self._old(draft, layout, plan))
        if failed or len(parts) != plan.slots.count(None):
            error = failed[0].error if failed else ""
            self._fall_back(draft, error or "the summary model gave no text")
            return None
        summaries = self._filled(plan, parts)
        if len(summaries) == 1:
            plan = replace(plan, slots=(summaries[0],))
            return self._finish(draft, layout, plan, summaries[0])
        rolling = plan.slots[0] is not None
        plan, jobs = self._merged(draft, replace(plan, slots=tuple(summaries)), rolling=rolling)
        draft.memory = replace(draft.memory, plan=plan)
        return jobs

    def _redone(
        self, draft: Draft, plan: Plan, parts: Sequence[SummaryPart]
    ) -> tuple[Plan, list[SummaryJob]]:
        """Keep the summaries that came back, and split each prompt that was refused."""
        prompts, outcomes = self._prompts(draft), iter(parts)
        slots: list[Slot] = []
        jobs: list[SummaryJob] = []
        for slot in plan.slots:
            if slot is not None:
                slots.append(slot)
            elif (part := next(outcomes)).refused:
                smaller = prompts.split(part.refused)
                slots += [None] * len(smaller)
                jobs += smaller
            else:
                slots.append(part.text)
        return replace(plan, slots=tuple(slots)), jobs

    def _filled(self, plan: Plan, parts: Sequence[SummaryPart]) -> list[str]:
        texts = (self._setup.meter.clip(part.text or "", self._config.summary.max_tokens) for part in parts)
        return [next(texts) if slot is None else slot for slot in plan.slots]

    def _merged(self, draft: Draft, plan: Plan, *, rolling: bool) -> tuple[Plan, list[SummaryJob]]:
        slots, jobs = self._prompts(draft).merges([slot or "" for slot in plan.slots], rolling=rolling)
        return replace(plan, slots=tuple(slots)), jobs

    def _finish(self, draft: Draft, layout: Layout, plan: Plan, summary: str) -> Sequence[SummaryJob] | None:
        cut = min(plan.cut, layout.open_from)
        unfinished = draft.memory
        finished = replace(unfinished, plan=None, summary=summary, covered=plan.covered, ledger=plan.ledger)
        draft.memory = finished
        messages = placement.rebuilt(draft, layout, cut)
        finished = draft.memory
        if draft.budget.fixed + draft.size(messages) > draft.budget.trigger and cut < layout.open_from:
            # The summary is longer than was expected, so more turns must give way.
            draft.memory = unfinished
            if jobs := self._extend(draft, plan, self._old(draft, layout, plan)):
                return jobs
            draft.memory = finished
        draft.rewrite(messages, None)
        draft.summary, draft.changed = summary, True
        report = {
            "summary": summary,
            "summary_length": len(summary),
            "preserved_messages": len(flat(layout.turns[cut:])),
            "archived_count": plan.archived,
            "chunks": plan.chunks,
            "tokens_before": plan.tokens_before,
            "tokens_after": draft.estimate,
            "usage": asdict(plan.usage or Usage()),
        }
        draft.events.append(("summarization", report))
        return None

    def _fall_back(self, draft: Draft, error: str) -> None:
        draft.memory = replace(draft.memory, plan=None, halvings=0)
        draft.budget = self._setup.sizing.budget(draft.memory)
        draft.trouble = f"Summarizing failed: {error}."
        before = draft.estimate
        draft.rewrite(fitting.compact(draft), None)
        report = {"strategy": "compact", "tokens_before": before, "tokens_after": draft.estimate}
        draft.events.append(("compaction", {**report, "reason": draft.trouble}))

    def _ledger(self, draft: Draft, plan: Plan, turns: list[Turn]) -> str:
        if not self._config.identifier_ledger:
            return ""
        tokens = ledger.allowance(draft.budget.room)
        return ledger.extended(self._setup.meter, plan.ledger, flat(turns), tokens)

    def _aim(self, draft: Draft) -> int:
        return min(self._config.summary.max_tokens, max(draft.budget.room // 4, 100))

    def _prompts(self, draft: Draft) -> Prompts:
        limit = self._prompt_limit
        if not self._config.summary.model:
            limit = min(int(limit / draft.budget.lesson.scale), draft.budget.lesson.ceiling or limit)
            limit = max(limit, min(self._prompt_limit, 1000))
        requests = list(filter(draft.is_request, draft.messages))
        return Prompts(self._setup, limit >> draft.memory.halvings, self._aim(draft), requests)


def new_plan(draft: Draft, tokens_before: int) -> Plan:
    """A plan that covers what the session's summary does."""
    memory = draft.memory
    previous = () if memory.summary is None else (memory.summary,)
    return Plan(tokens_before, memory.covered, memory.ledger, previous)


def needs_smaller_prompts(draft: Draft, failed: Sequence[SummaryPart]) -> bool:
    """Whether calls failed only for the length of their prompts, and those can still be halved."""
    are_too_long = bool(failed) and all(part.overflow for part in failed)
    return are_too_long and draft.memory.halvings < _MAX_HALVINGS


def gains_little(draft: Draft, layout: Layout) -> bool:
    """Whether a summary would free next to nothing, and leave the request above the trigger."""
    closed = flat(layout.turns[: layout.open_from])
    freeable = draft.size(m for m in closed if not draft.is_request(m))
    if freeable >= draft.budget.room // 8:
        return False
    shown = draft.size(m for m in draft.messages if m.kind == Kind.SUMMARY)
    return draft.total - freeable - shown > draft.budget.trigger


def _covered(turn: Turn, covered: int) -> bool:
    return all(message.seq is not None and message.seq <= covered for message in turn)
