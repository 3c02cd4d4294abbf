"""The sizes that a request must keep to, and what a session learns about them from its provider."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from celeriac.config.models import ContextConfig, ModelConfig
from celeriac.windows import resolve_window
from celeriac_tasks.context.base import Memory

_REPLY_KEYS = {"maxtokens", "maxcompletiontokens", "maxoutputtokens", "maxnewtokens", "numpredict"}
_DEFAULT_REPLY = 8192
_MAX_SCALE = 8
# Providers add a few hundred tokens of their own, so the ratio seen on a small request says little.
_OVERHEAD = 500


class Lesson(NamedTuple):
    """What one model has shown in one session."""

    scale: float = 1
    offset: int = 0
    ceiling: int = 0
    """The size to stay under since the provider refused a request; 0 if it has not."""

    def corrected(self, counted: int) -> int:
        return math.ceil(counted * self.scale) + self.offset

    def counted(self, corrected: int) -> int:
        return int((corrected - self.offset) / self.scale)

    def after_reply(self, estimated: int, reported: int) -> "Lesson":
        counted = max(self.counted(estimated), 1)
        lesson = self._replace(ceiling=counted) if 0 < self.ceiling < counted else self
        if not reported or 0.9 * estimated <= reported <= estimated:
            return lesson
        if reported <= counted:
            return lesson._replace(scale=1, offset=0)
        # With a little to spare, the next reports fall inside the band above and nothing is rewritten.
        reported += reported // 50
        scale = round(min(1 + (reported - counted) / (counted + _OVERHEAD), _MAX_SCALE), 3)
        return lesson._replace(scale=scale, offset=max(reported - int(counted * scale), 0))


@dataclass(frozen=True, slots=True)
class Budget:
    """Sizes of a whole request, in the counter's own tokens."""

    fixed: int
    """Instructions and tool schemas."""
    target: int
    trigger: int
    limit: int
    """The most that is expected to fit, with room for the reply."""
    lesson: Lesson

    @property
    def room(self) -> int:
        return max(self.trigger - self.fixed, 0)


class Sizing:
    """One model's window, as an agent's settings divide it."""

    def __init__(self, config: ContextConfig, model: ModelConfig, fixed: int) -> None:
        window = resolve_window(model, config.window_tokens)
        self.window, self.guessed, self.fixed = window.tokens, window.guessed, fixed
        self.reply = _reply_limit(model.options) or min(self.window // 10, _DEFAULT_REPLY)
        if self.reply >= self.window:
            self.reply = self.window // 2
        self.limit = sys.maxsize if self.guessed else self.window - self.reply
        self.trigger = min(config.trigger_tokens or int(config.summarize_threshold * self.window), self.limit)
        self._config = config
        # The window is part of the key, so that correcting it in the agents file clears the lesson.
        self.key = f"{model.provider}:{model.name}:{self.window}"
        self._unlearned = self._budget(Lesson())

    def lesson(self, memory: Memory) -> Lesson:
        return Lesson(*memory.get("models", {}).get(self.key, ()))

    def remember(self, memory: Memory, lesson: Lesson) -> Memory:
        if lesson == self.lesson(memory):
            return memory
        return {**memory, "models": {**memory.get("models", {}), self.key: list(lesson)}}

    def relaxed(self, memory: Memory, freed: int) -> Memory:
        """Lift the ceiling with each compaction, so that a stray refusal does not cramp a session."""
        lesson = self.lesson(memory)
        ceiling = lesson.ceiling and lesson.ceiling + min(max(freed, 0), lesson.ceiling) // 16
        useless = ceiling > 4 * max(self.window, self.trigger)
        return self.remember(memory, lesson._replace(ceiling=0 if useless else ceiling))

    def budget(self, memory: Memory) -> Budget:
        return self._budget(self.lesson(memory)) if "models" in memory else self._unlearned

    def _budget(self, lesson: Lesson) -> Budget:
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
