"""Strategy `sliding-window`: the first user message and the last turns."""

from celeriac_tasks.context.draft import Draft, Setup
from celeriac_tasks.context.fitting import drop_oldest
from celeriac_tasks.context.turns import lay_out


class SlidingWindow:
    """Keeps the last `context.max_turns` turns."""

    def __init__(self, setup: Setup) -> None:
        self._max_turns = setup.agent.context.max_turns

    def shape(self, draft: Draft) -> None:
        """Drop the turns before those, and more if the request would not fit."""
        replies = [message.role for message in draft.messages].count("assistant")
        if replies > self._max_turns or draft.total > draft.budget.limit:
            layout = lay_out(draft)
            before = layout.recent_from(self._max_turns)
            drop_oldest(draft, layout, before, draft.budget.limit, "sliding-window")
