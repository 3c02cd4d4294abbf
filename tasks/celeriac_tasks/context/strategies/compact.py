"""Strategy `compact`: long messages of old turns become excerpts."""

from celeriac_tasks.context.draft import Draft, Setup
from celeriac_tasks.context.fitting import compact, drop_oldest
from celeriac_tasks.context.turns import lay_out


class Compact:
    """Shortens a context with no model call."""

    def __init__(self, setup: Setup) -> None:
        """Its settings are read where they apply, as `summarize` falls back on the same cuts."""

    def shape(self, draft: Draft) -> None:
        """Above the trigger, cut old messages. If the request is still too long, drop old turns."""
        if draft.total <= draft.budget.trigger:
            return
        overflow = draft.overflow()
        draft.rewrite(compact(draft), "compact")
        if draft.total > draft.budget.limit:
            # Excerpts add up too. Without this, a long session could never run again.
            aim = max(draft.budget.trigger, (draft.budget.fixed + draft.budget.limit) // 2)
            drop_oldest(draft, lay_out(draft), 0, aim, "compact")
        if draft.events:
            draft.events.insert(0, overflow)
