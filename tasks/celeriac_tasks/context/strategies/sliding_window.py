"""Strategy `sliding-window`: the first user message and the last turns."""

from celeriac_tasks.context.draft import Draft, Setup
from celeriac_tasks.context.fitting import drop_oldest
from celeriac_tasks.context.turns import lay_out


class SlidingWindow:
    """Keeps at most `context.max_turns` turns, and drops `context.slide_by` at a time."""

    def __init__(self, setup: Setup) -> None:
        self._max_turns = setup.agent.context.max_turns
        self._step = setup.agent.context.slide_by

    def shape(self, draft: Draft) -> None:
        """Drop the oldest turns if there are too many, and more if the request would not fit."""
        replies = [message.role for message in draft.messages].count("assistant")
        if replies <= self._max_turns and draft.total <= draft.budget.limit:
            return
        layout = lay_out(draft)
        # A full window slides in steps too, but a step never takes more than half of its turns.
        fewer = max(replies - self._step, (replies + 1) // 2) if self._step > 1 else replies
        keep = self._max_turns + 1 - self._step if replies > self._max_turns else fewer
        drop_oldest(draft, layout, layout.recent_from(keep), draft.budget.limit, "sliding-window")
