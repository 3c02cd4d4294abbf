"""Measures messages, and cuts text to a number of tokens."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from celeriac._support.excerpts import head_and_tail
from celeriac._support.imports import name_of, resolve
from celeriac._support.recent import Recent
from celeriac.attachments import Attachment
from celeriac.attachments.stored import described
from celeriac.config.models import ContextConfig
from celeriac.errors import ConfigError
from celeriac.messages import Message
from celeriac.tokens import EstimatingCounter, TokenCounter
from celeriac_tasks.context.base import ContextError

# The remembered contexts keep their messages alive, so both their number and their size are bounded.
_MAX_CONTEXTS = 256
_MAX_TOKENS = 2_000_000
_NOTE_TOKENS = 40


class _Counted(NamedTuple):
    messages: list[Message]
    sizes: list[int]


class _Guarded:
    """A user's counter, whose faults name it."""

    def __init__(self, setting: object) -> None:
        name = name_of(setting)
        found = resolve(setting)
        # A class or a factory is called, for the counter that it makes.
        if isinstance(found, type) or (callable(found) and not isinstance(found, TokenCounter)):
            try:
                found = found()
            except Exception as error:
                raise ConfigError(f"token_counter {name!r} could not be built: {error!r}") from error
        if not isinstance(found, TokenCounter):
            raise ConfigError(f"token_counter {name!r} needs count_string(text) and count_tokens(messages)")
        self._name = name
        self._counter = found

    def count_string(self, text: str) -> int:
        return self._checked(lambda: self._counter.count_string(text))

    def count_tokens(self, messages: Sequence[Message]) -> int:
        texts = [replace(message, attachments=()) if message.attachments else message for message in messages]
        attached = sum(described(each).tokens for message in messages for each in message.attachments)
        return attached + self._checked(lambda: self._counter.count_tokens(texts))

    def _checked(self, count: Callable[[], int]) -> int:
        try:
            return max(int(count()), 0)
        except Exception as error:
            raise ContextError(f"token_counter {self._name!r} gave no count: {error!r}") from error


class _AsSent:
    """Counts a note for each attachment that the model does not get."""

    def __init__(self, counter: TokenCounter, shows: Callable[[Attachment], bool]) -> None:
        self._counter = counter
        self._shows = shows

    def count_string(self, text: str) -> int:
        return self._counter.count_string(text)

    def count_tokens(self, messages: Sequence[Message]) -> int:
        hidden = [described(each) for m in messages for each in m.attachments if not self._shows(each)]
        return self._counter.count_tokens(messages) + sum(_NOTE_TOKENS - each.tokens for each in hidden)


class Meter:
    """An agent's token counter. A context that has only grown is counted from where it was last seen."""

    def __init__(self, config: ContextConfig) -> None:
        self._counter: TokenCounter
        if config.token_counter is not None:
            self._counter = _Guarded(config.token_counter)
        elif "chars_per_token" in config.model_fields_set:
            self._counter = EstimatingCounter(config.chars_per_token)
        else:
            self._counter = EstimatingCounter()
        self.text = self._counter.count_string
        self._seen: Recent[_Counted] = Recent(_MAX_TOKENS, _MAX_CONTEXTS)

    def showing(self, shows: Callable[[Attachment], bool]) -> "Meter":
        """This meter for a model that gets only some attachments."""
        own = copy.copy(self)
        own._counter = _AsSent(self._counter, shows)
        own._seen = Recent(_MAX_TOKENS, _MAX_CONTEXTS)
        return own

    def size(self, messages: Iterable[Message]) -> int:
        """The tokens that `messages` take."""
        # One at a time, so that sizes add up whatever a counter charges for a request as a whole.
        count = self._counter.count_tokens
        return sum(count([message]) for message in messages)

    def context(self, messages: list[Message]) -> int:
        """`size`, for a whole context. The list must not be changed afterwards."""
        if not messages:
            return 0
        count = self._counter.count_tokens
        key = id(messages[0])
        last = self._seen.get(key) or _Counted([], [])
        if messages[: len(last.messages)] == last.messages:
            sizes = last.sizes + [count([message]) for message in messages[len(last.messages) :]]
        else:
            known = dict(zip(map(id, last.messages), last.sizes, strict=True))
            sizes = [known.get(id(message)) or count([message]) for message in messages]
        total = sum(sizes)
        # Only attachments that a compress function has made hold their bytes.
        held = sum(len(each.data) for message in messages for each in message.attachments)
        self._seen.put(key, _Counted(messages, sizes), total + held // 4)
        return total

    def longest(self, make: Callable[[int], str], chars: int, tokens: int) -> int:
        """About the largest n up to `chars` for which `make(n)` is within `tokens`. 0 if there is none."""
        # No tokenizer averages more than this, and it spares counting a huge text whole.
        high = min(chars, max(tokens, 0) * 64)
        if self.text(make(high)) <= tokens:
            return high
        low = 0
        while high - low > max(1, low // 100):
            # Counting costs by the character, so the search climbs from below and skips the longest texts.
            middle = min((low + high) // 2, max(2 * low, 4 * tokens, 1))
            if self.text(make(middle)) <= tokens:
                low = middle
            else:
                high = middle
        return low

    def head(self, text: str, tokens: int, start: int = 0) -> str:
        """As much of `text` from `start` as fits `tokens`, and at least one character."""
        chars = self.longest(lambda n: text[start : start + n], len(text) - start, tokens)
        return text[start : start + max(chars, 1)]

    def clip(self, text: str, tokens: int) -> str:
        """`text`, or its head and tail within `tokens`."""

        def make(chars: int) -> str:
            return head_and_tail(text, chars, " […] ")

        return make(self.longest(make, len(text), tokens))


def fair_share(sizes: Sequence[int], room: int) -> int:
    """The highest cap on each of `sizes` that brings their sum within `room`."""
    for index, size in enumerate(sorted(sizes)):
        share = room // (len(sizes) - index)
        if size > share:
            return max(share, 0)
        room -= size
    return max(sizes, default=0)
