"""A history grows by a message or two a turn, so the work on its earlier messages is kept."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Generic, NamedTuple, TypeVar

import orjson

from celeriac._support.recent import Recent
from celeriac.messages import Message
from celeriac_tasks.providers.wire.jsonio import Json, dumps

_S = TypeVar("_S")

_WORTH_KEEPING = 16
_BYTES_PER_MESSAGE = 1000
_MAX_BYTES = 8 * 2**20
_MAX_HISTORIES = 256
_SEGMENT = 16


class _Converted(NamedTuple, Generic[_S]):
    form: object
    messages: list[Message]
    state: _S
    size: int


class Conversions(Generic[_S]):
    """The states in which an adapter's conversions of recent histories ended."""

    def __init__(self) -> None:
        self._recent: Recent[_Converted[_S]] = Recent(_MAX_BYTES, _MAX_HISTORIES)

    @contextmanager
    def resumed(
        self, history: Sequence[Message], form: object, start: Callable[[], _S]
    ) -> Iterator[tuple[_S, list[Message]]]:
        """A state, and the messages that the block must add to it. After the block it is another thread's.

        Args:
            history: All the messages.
            form: All else that the conversion depends on.
            start: Makes the state for a history that is new, or has changed in any way but by growing.
        """
        messages = list(history)
        if len(messages) < _WORTH_KEEPING:
            yield start(), messages
            return
        done = self._recent.pop(key := id(messages[0]))
        if not (done and done.form == form and messages[: len(done.messages)] == done.messages):
            done = _Converted(form, [], start(), 0)
        added = messages[len(done.messages) :]
        yield done.state, added
        if not any(message.attachments for message in added):
            size = done.size + sum(len(message.text) + _BYTES_PER_MESSAGE for message in added)
            self._recent.put(key, _Converted(form, messages, done.state, size), size)


class _Segment(NamedTuple):
    entries: list[Json]
    encoded: orjson.Fragment
    size: int


class Encoder:
    """Encodes request bodies, and keeps the bytes of their histories in segments.

    An entry that it has seen must not be changed in place, since it is compared with itself.
    """

    def __init__(self, field: str) -> None:
        self._field = field
        self._recent: Recent[list[_Segment]] = Recent(_MAX_BYTES, _MAX_HISTORIES)

    def encode(self, body: Json, history: Sequence[Message]) -> bytes:
        """The same as `dumps(body)`, where the body was made from `history`."""
        entries = body.get(self._field)
        if not (history and isinstance(entries, list) and len(entries) > _SEGMENT):
            return dumps(body)
        known = iter(self._recent.pop(key := id(history[0])) or ())
        segments, size = [], 0
        tail = (len(entries) - 1) // _SEGMENT * _SEGMENT
        for start in range(0, tail, _SEGMENT):
            some, segment = entries[start : start + _SEGMENT], next(known, None)
            if segment is None or segment.entries != some:
                data = dumps(some)[1:-1]
                segment = _Segment(some, orjson.Fragment(data), len(data))
            segments.append(segment)
            size += segment.size
        self._recent.put(key, segments, size)
        try:
            return orjson.dumps(body | {self._field: [each.encoded for each in segments] + entries[tail:]})
        except TypeError:  # Something in the rest needs the slow way.
            return dumps(body)
