"""The sizes that a request must keep to, and what a session learns about them from its provider."""

import functools
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from celeriac.config.models import ContextConfig, ModelConfig
from celeriac.messages import Usage
from celeriac.windows import most_input, resolve_window
from celeriac_tasks.context.memory import Lesson, Memory

_REPLY_KEYS = {"maxtokens", "maxcompletiontokens", "maxoutputtokens", "maxnewtokens", "numpredict"}
_DEFAULT_REPLY = 8192
_STRAY_TOKENS = 4
_NOTHING_LEARNED = Lesson()


@dataclass(frozen=True, slots=True)
class Budget:
    """Sizes of a whole request, in the counter's own tokens."""

    fixed: int
    """Instructions and tool schemas."""
    target: int
    """What a summarization aims for."""
    trigger: int
    """The size above which a context is shortened."""
    limit: int
    """The most that is expected to fit, with room for the reply."""
    lesson: Lesson
    """What turns these sizes into the provider's."""

    @property
    def room(self) -> int:
        """What messages may take before the trigger is reached."""
        return max(self.trigger - self.fixed, 0)


class Sizing:
    """One model's window, as an agent's settings divide it."""

    def __init__(self, config: ContextConfig, model: ModelConfig, fixed: int) -> None:
        window = resolve_window(model, config.window_tokens)
        self.window = window.tokens
        self.guessed = window.guessed
        self.fixed = fixed
        self._own_reply_limit = _reply_limit(model.options)
        self.reply = self._own_reply_limit or min(self.window // 10, _DEFAULT_REPLY)
        if self.reply >= self.window:
            self.reply = self.window // 2
        usable = most_input(model, self.window)
        self.limit = sys.maxsize if self.guessed else min(self.window - self.reply, usable)
        trigger = config.trigger_tokens or int(config.summarize_threshold * usable)
        self.trigger = min(trigger, self.limit)
        self._config = config
        self._model = model
        # The window is part of the key, so that correcting it in the agents file clears the lesson.
        self.key = f"{model.provider}:{model.name}:{self.window}"
        # A session's lesson seldom changes, and every turn needs its budget.
        self._budget = functools.lru_cache(maxsize=256)(self._divide)

    def is_filled_by(self, usage: Usage) -> bool:
        """Whether a reply that was cut off ran into the window, so that a shorter request would help."""
        total = usage.total_tokens
        if 0 < self._own_reply_limit <= usage.output_tokens or usage.input_tokens < total // 4:
            return False
        if not self.guessed and total >= self.window * 0.98:
            return True
        # A server may run with less than is known of its model, and that is nearly always a power of two.
        return any(abs(total - 2**power) <= _STRAY_TOKENS for power in range(11, 21))

    def with_more_fixed(self, tokens: int) -> "Sizing":
        """The same window, with this much more of each request fixed."""
        return Sizing(self._config, self._model, self.fixed + tokens)

    def lesson(self, memory: Memory) -> Lesson:
        """What the session has learned about this model."""
        return memory.lessons.get(self.key, _NOTHING_LEARNED)

    def remember(self, memory: Memory, lesson: Lesson) -> Memory:
        """`memory` with `lesson` for this model. It is the same object if nothing is new."""
        if lesson == self.lesson(memory):
            return memory
        return replace(memory, lessons={**memory.lessons, self.key: lesson})

    def relaxed(self, memory: Memory, freed: int) -> Memory:
        """Lift the ceiling with each compaction, so that a stray refusal does not cramp a session."""
        lesson = self.lesson(memory)
        if not lesson.ceiling:
            return memory
        lift = min(max(freed, 0), lesson.ceiling) // 16
        ceiling = lesson.ceiling + lift
        useless = ceiling > 4 * max(self.window, self.trigger)
        return self.remember(memory, lesson._replace(ceiling=0 if useless else ceiling))

    def budget(self, memory: Memory) -> Budget:
        """The sizes for the next request, corrected by what the session has learned."""
        return self._budget(self.lesson(memory))

    def _divide(self, lesson: Lesson) -> Budget:
        trigger, limit = lesson.counted(self.trigger), lesson.counted(self.limit)
        if lesson.ceiling:
            limit = min(limit, lesson.ceiling)
            trigger = min(trigger, limit, self.fixed + (limit - self.fixed) * 4 // 5)
        target = (self.fixed + trigger) // 2
        if self._config.target_tokens and lesson.counted(self._config.target_tokens) < trigger:
            target = lesson.counted(self._config.target_tokens)
        return Budget(self.fixed, target, trigger, limit, lesson)


def _reply_limit(options: Mapping[str, Any]) -> int:
    """The reply limit in a model's options, under any provider's spelling and nesting."""
    found = 0
    for key, value in options.items():
        if isinstance(value, Mapping):
            found = max(found, _reply_limit(value))
        elif isinstance(value, int) and str(key).replace("_", "").lower() in _REPLY_KEYS:
            found = max(found, value)
    return found
