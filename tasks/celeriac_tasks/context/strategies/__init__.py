"""The values of `context.strategy`."""

from collections.abc import Callable

from celeriac_tasks.context.draft import Setup, Strategy
from celeriac_tasks.context.strategies import ahead, compact, custom, none, sliding_window

STRATEGIES: dict[str, Callable[[Setup], Strategy]] = {
    "summarize": ahead.SummarizingAhead,
    "sliding-window": sliding_window.SlidingWindow,
    "compact": compact.Compact,
    "custom": custom.Custom,
    "none": none.KeepAll,
}
