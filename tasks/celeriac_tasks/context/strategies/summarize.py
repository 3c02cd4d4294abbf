"""Strategy `summarize`: old turns are summarized in parallel chunks, merged, and replaced.

The work spans several calls. Between them, memory holds a `plan`; the summary, ledger and `covered`
(the seq up to which the summary reaches) change only when a plan succeeds.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from celeriac.messages import Usage
from celeriac_tasks.context import fitting, ledger, placement
from celeriac_tasks.context.base import SummaryJob, SummaryPart
from celeriac_tasks.context.draft import Draft, Setup
from celeriac_tasks.context.prompts import NoRoomError, Prompts, Slot, prompt_limit
from celeriac_tasks.context.turns import Layout, Turn, flat, lay_out

_MAX_HALVINGS = 5


@dataclass(slots=True)
class Plan:
    tokens_before: int
    covered: int
    ledger: str
    slots: list[Slot]
    """The summaries to merge, oldest first."""
    cut: int = 0
    """How many turns are old. Messages are only appended meanwhile, so it stays true."""
    chunks: int = 0
    archived: int = 0
    usage: dict[str, Any] = field(default_factory=dict)


class Summarizing:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._config = setup.agent.context
        self._prompt_limit = prompt_limit(setup)

    def shape(self, draft: Draft) -> Sequence[SummaryJob] | None:
        stored = draft.memory.get("plan")
        if not stored and draft.total <= draft.budget.trigger:
            return None
        layout = lay_out(draft)
        self._set_budget(draft, layout)
        try:
            if stored:
                return self._resume(draft, layout, Plan(**stored), draft.situation.parts or ())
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
        if summary := draft.memory.get("summary"):
            floor += draft.size(placement.summary_messages(draft, summary))
        if budget.trigger - floor < max(budget.room // 8, 16):
            # No compaction can get clear of the trigger, so wait until one would halve the rest.
            newest = draft.size(m for m in flat(layout.turns[layout.open_from :]) if not draft.is_request(m))
            trigger = min(max(2 * floor + newest, budget.trigger), budget.limit)
            budget = replace(budget, target=min(floor + newest, trigger), trigger=trigger)
        draft.budget = budget

    def _begin(self, draft: Draft, layout: Layout) -> Sequence[SummaryJob] | None:
        plan = self._new_plan(draft, draft.estimate)
        overflow = draft.overflow()
        if draft.total <= draft.budget.limit:
            freeable = draft.size(
                m for m in flat(layout.turns[: layout.open_from]) if not draft.is_request(m)
            )
            if draft.total - freeable > draft.budget.trigger and freeable < draft.budget.room // 8:
                shown = draft.size(m for m in draft.messages if m.kind == "summary")
                if not shown or draft.total - freeable - shown > draft.budget.trigger:
                    return None
        jobs = self._extend(draft, layout, plan)
        if not jobs and plan.slots:
            draft.rewrite(placement.rebuilt(draft, layout, plan.cut), "summarize")
        if jobs or draft.events or draft.total > draft.budget.limit:
            draft.events.insert(0, overflow)
        return jobs

    def _new_plan(self, draft: Draft, tokens_before: int) -> Plan:
        memory = draft.memory
        previous: list[Slot] = [memory["summary"]] if "summary" in memory else []
        return Plan(tokens_before, memory.get("covered", -1), memory.get("ledger", ""), previous)

    def _extend(self, draft: Draft, layout: Layout, plan: Plan) -> list[SummaryJob]:
        """Choose the old turns, and return the jobs for those that `plan` does not cover yet."""
        first = plan.cut
        while first < layout.open_from and _covered(layout.turns[first], plan.covered):
            first += 1
        pending = [
            [m for m in turn if m.kind != "notice" and not _covered([m], plan.covered)]
            for turn in layout.turns[first : layout.open_from]
        ]
        whole = draft.restored(pending)
        plan.cut = self._cut(draft, layout, plan, first, whole)
        whole = [turn for turn in whole[: plan.cut - first] if turn]
        if all(map(draft.is_request, flat(whole))):
            return []
        jobs = self._prompts(draft).chunks(whole, "".join(filter(None, plan.slots)))
        plan.ledger = self._ledger(draft, plan, whole)
        plan.covered = max(plan.covered, *(-1 if m.seq is None else m.seq for m in flat(whole)))
        plan.slots = [*plan.slots, *[None] * len(jobs)]
        plan.chunks += len(jobs)
        plan.archived += sum(message.role == "tool" for message in flat(whole))
        draft.note(plan=asdict(plan))
        return jobs

    def _cut(self, draft: Draft, layout: Layout, plan: Plan, first: int, pending: list[Turn]) -> int:
        budget, meter, turns = draft.budget, self._setup.meter, layout.turns
        cut = max(layout.recent_from(self._config.preserve_recent_turns), first)
        # The new summary is taken to be as long as the last. If it is much longer, `_finish` cuts again.
        summary = meter.text(plan.slots[0] or "") if plan.slots else self._aim(draft) // 4
        allowance = ledger.allowance(budget.room)
        listed = ledger.shown(meter, plan.ledger, (), allowance)
        if meter.text(listed) < 0.9 * allowance:
            listed = ledger.shown(meter, self._ledger(draft, plan, pending), (), allowance)
        total = budget.fixed + draft.size(layout.standing) + placement.frame_size(draft)
        total += summary + meter.text(listed)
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
        plan.usage = asdict(sum((part.usage for part in parts), Usage(**plan.usage)))
        failed = [part for part in parts if not (part.text or "").strip()]
        halvings = draft.memory.get("halvings", 0)
        if failed and all(part.overflow for part in failed) and halvings < _MAX_HALVINGS:
            draft.note(halvings=halvings + 1, plan=None)
            plan = replace(self._new_plan(draft, plan.tokens_before), usage=plan.usage)
            return self._extend(draft, layout, plan)
        if failed or len(parts) != plan.slots.count(None):
            self._fall_back(draft, (failed[0].error if failed else "") or "the summary model gave no text")
            return None
        texts = (self._setup.meter.clip(part.text or "", self._config.summary.max_tokens) for part in parts)
        summaries = [next(texts) if slot is None else slot for slot in plan.slots]
        if len(summaries) == 1:
            plan.slots = [summaries[0]]
            return self._finish(draft, layout, plan, summaries[0])
        plan.slots, jobs = self._prompts(draft).merges(summaries, rolling=plan.slots[0] is not None)
        draft.note(plan=asdict(plan))
        return jobs

    def _finish(self, draft: Draft, layout: Layout, plan: Plan, summary: str) -> Sequence[SummaryJob] | None:
        unfinished, cut = draft.memory, min(plan.cut, layout.open_from)
        draft.note(plan=None, summary=summary, covered=plan.covered, ledger=plan.ledger or None)
        messages = placement.rebuilt(draft, layout, cut)
        if draft.budget.fixed + draft.size(messages) > draft.budget.trigger and cut < layout.open_from:
            finished, draft.memory = draft.memory, unfinished
            if jobs := self._extend(draft, layout, plan):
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
            "usage": plan.usage,
        }
        draft.events.append(("summarization", report))
        return None

    def _fall_back(self, draft: Draft, error: str) -> None:
        draft.note(plan=None, halvings=None)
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
        return Prompts(self._setup, limit >> draft.memory.get("halvings", 0), self._aim(draft))


def _covered(turn: Turn, covered: int) -> bool:
    return all(message.seq is not None and message.seq <= covered for message in turn)
