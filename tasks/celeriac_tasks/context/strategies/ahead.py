"""Strategy `summarize`, with its plan begun before the trigger, or on demand.

A plan made ahead is kept in `Memory.ahead`, and each turn takes it a round further without changing the
request. The turn that reaches the trigger takes it over, and does what is left as for any other plan.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from celeriac.messages import Kind, Usage
from celeriac_tasks.context import placement
from celeriac_tasks.context.base import ContextError, SummaryJob, SummaryPart
from celeriac_tasks.context.draft import Draft
from celeriac_tasks.context.memory import Ahead, Plan
from celeriac_tasks.context.prompts import NoRoomError
from celeriac_tasks.context.strategies.summarize import (
    Old,
    Summarizing,
    gains_little,
    needs_smaller_prompts,
    new_plan,
)
from celeriac_tasks.context.turns import Layout, flat, lay_out

# A summary call writes far more than a turn does, so a round of them lasts several turns.
_TURNS_A_ROUND = 6
_TURNS_MEASURED = 8
# Shares of the room. What comes after the start stays in the context at the swap, which bounds the lead.
_LEAST_LEAD, _MOST_LEAD = 0.1, 0.45
_LEAST_GAIN = 0.25


class SummarizingAhead(Summarizing):
    """Prepares the next summary while the context nears its trigger."""

    def shape(self, draft: Draft) -> Sequence[SummaryJob] | None:
        """Go on with the plan made ahead, shorten the context if that is due, and begin the next plan."""
        self._take_in(draft)
        if draft.situation.on_demand:
            return self._on_demand(draft)
        jobs = super().shape(draft)
        if jobs or draft.waits:
            return jobs
        if draft.situation.may_start_ahead and self._config.summary.ahead:
            # The turn that reaches the trigger reports a prompt that leaves no room.
            with suppress(NoRoomError):
                self._work_ahead(draft)
        return None

    def _take_in(self, draft: Draft) -> None:
        """Fill in the outcomes of a round that has ended. Forget a plan that no longer fits the session."""
        ahead, situation = draft.memory.ahead, draft.situation
        if ahead is None:
            return None
        if ahead.base != draft.memory.fingerprint() or draft.memory.plan:
            return _keep(draft, None)
        if not ahead.is_out or situation.ahead_is_open:
            return None
        plan, parts = ahead.plan, situation.ahead_parts
        if not plan or len(parts) != plan.slots.count(None):
            return _keep(draft, None)
        plan = replace(plan, usage=sum((part.usage for part in parts), plan.usage or Usage()))
        if not all((part.text or "").strip() for part in parts):
            return _keep(draft, replace(ahead, plan=self._split_refused(draft, plan, parts)))
        plan = replace(plan, slots=tuple(self._filled(plan, parts)))
        return _keep(draft, replace(ahead, plan=plan))

    def _split_refused(self, draft: Draft, plan: Plan, parts: Sequence[SummaryPart]) -> Plan | None:
        """Send the prompts that were too long again, in parts. None if the plan cannot be saved that way."""
        failed = [part for part in parts if not (part.text or "").strip()]
        if not needs_smaller_prompts(draft, failed):
            return None
        draft.memory = replace(draft.memory, halvings=draft.memory.halvings + 1)
        if draft.situation.may_start_ahead and all(part.refused for part in failed):
            with suppress(NoRoomError):
                plan, draft.ahead = self._redone(draft, plan, parts)
                return plan
        return None

    def _work_ahead(self, draft: Draft) -> None:
        ahead = draft.memory.ahead
        if ahead is None:
            plan, jobs = self._first_round(draft)
        elif ahead.plan and not ahead.is_out and len(ahead.plan.slots) > 1:
            plan, jobs = self._merged(draft, ahead.plan, rolling=draft.memory.summary is not None)
        else:
            return
        if plan and jobs:
            _keep(draft, Ahead(draft.memory.fingerprint(), plan))
            draft.ahead = jobs

    def _first_round(self, draft: Draft) -> tuple[Plan | None, list[SummaryJob]]:
        """The chunks of every closed turn, if it is time for them."""
        budget = draft.budget
        left = budget.trigger - draft.total
        if not 0 <= left <= budget.room * _MOST_LEAD:
            return None, []
        layout = lay_out(draft)
        closed = [m for m in flat(layout.turns[: layout.open_from]) if not draft.is_request(m)]
        if left > self._lead(draft, layout) or draft.size(closed) < budget.room * _LEAST_GAIN:
            return None, []
        # Without a seq, a later turn could not tell that the plan covers a message.
        if any(message.seq is None for message in closed):
            return None, []
        plan = new_plan(draft, draft.estimate)
        _, pending = self._pending(draft, layout, plan)
        return self._extended(draft, plan, Old(0, list(filter(None, pending))))

    def _lead(self, draft: Draft, layout: Layout) -> float:
        """The tokens that the context is expected to gain while a summary is made."""
        newest = layout.turns[-_TURNS_MEASURED:]
        pace = draft.size(flat(newest)) / max(len(newest), 1)
        is_one_call = draft.memory.summary is None and draft.total < self._prompt_limit * 0.9
        rounds = 1 if is_one_call else 2
        return max(pace * _TURNS_A_ROUND * rounds, draft.budget.room * _LEAST_LEAD)

    def _begin(self, draft: Draft, layout: Layout) -> Sequence[SummaryJob] | None:
        ahead = draft.memory.ahead
        if draft.total <= draft.budget.limit and gains_little(draft, layout):
            return None
        if ahead and ahead.is_out:
            draft.waits = True
            return None
        _keep(draft, None)
        if not (ahead and ahead.plan):
            return super()._begin(draft, layout)
        draft.events.append(draft.overflow())
        plan = replace(ahead.plan, tokens_before=draft.estimate)
        covered, _ = self._pending(draft, layout, plan)
        # Turns that came after the plan stay, unless they leave too little room.
        least = min(covered, layout.recent_from(self._config.preserve_recent_turns))
        cut = self._cut(draft, layout, plan, least, [])
        if cut > covered and (jobs := self._extend(draft, plan, self._old(draft, layout, plan))):
            return jobs
        return self._conclude(draft, layout, replace(plan, cut=cut))

    def _on_demand(self, draft: Draft) -> Sequence[SummaryJob] | None:
        """Summarize every closed turn, and keep only the recent ones beside the summary."""
        ahead, layout = draft.memory.ahead, lay_out(draft)
        if ahead and ahead.is_out:
            draft.waits = True
            return None
        draft.budget = replace(draft.budget, target=draft.budget.fixed)
        try:
            if plan := draft.memory.plan:
                return self._resume(draft, layout, plan, draft.situation.parts or ())
            _keep(draft, None)
            prepared = ahead and ahead.plan
            plan = replace(prepared or new_plan(draft, 0), tokens_before=draft.estimate)
            if jobs := self._extend(draft, plan, self._old(draft, layout, plan)):
                return jobs
            cut = self._old(draft, layout, plan).cut
            if prepared:
                return self._conclude(draft, layout, replace(plan, cut=cut))
        except NoRoomError as error:
            self._fall_back(draft, str(error))
        if any(message.kind == Kind.SUMMARY for message in draft.messages):
            draft.rewrite(placement.rebuilt(draft, layout, cut), "summarize")
        return None

    def _old(self, draft: Draft, layout: Layout, plan: Plan) -> Old:
        if not draft.situation.on_demand:
            return super()._old(draft, layout, plan)
        _, pending = self._pending(draft, layout, plan)
        recent = layout.recent_from(self._config.preserve_recent_turns)
        return Old(self._cut(draft, layout, plan, recent, pending), list(filter(None, pending)))

    def _conclude(self, draft: Draft, layout: Layout, plan: Plan) -> Sequence[SummaryJob] | None:
        """Place the summary of a plan that has no job out, or merge its summaries first."""
        if len(plan.slots) == 1:
            return self._finish(draft, layout, plan, plan.slots[0] or "")
        plan, jobs = self._merged(draft, plan, rolling=draft.memory.summary is not None)
        draft.memory = replace(draft.memory, plan=plan)
        return jobs

    def _finish(self, draft: Draft, layout: Layout, plan: Plan, summary: str) -> Sequence[SummaryJob] | None:
        # The turns that came after a plan would crowd out the short forms, whose ids lead to the originals.
        since = layout.turns[plan.cut : layout.recent_from(self._config.preserve_recent_turns)]
        if since and not self._config.target_tokens:
            budget = draft.budget
            more = min(draft.size(flat(since)), budget.room // 6)
            draft.budget = replace(budget, target=min(budget.target + more, budget.trigger))
        return super()._finish(draft, layout, plan, summary)

    def _fall_back(self, draft: Draft, error: str) -> None:
        if draft.situation.on_demand:
            raise ContextError(f"Summarizing failed: {error}")
        super()._fall_back(draft, error)


def _keep(draft: Draft, ahead: Ahead | None) -> None:
    if ahead is not draft.memory.ahead:
        draft.memory = replace(draft.memory, ahead=ahead)
