"""Turns what a tool returns into the text and attachments that a model gets."""

import dataclasses
import inspect
import io
import json
import re
import threading
from collections import UserString
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from datetime import date, time
from enum import Enum
from typing import Any

import orjson

from celeriac._support.awaiting import wait
from celeriac._support.bounds import MAX_TOOL_OUTPUT_CHARS
from celeriac.attachments import Attachment
from celeriac.attachments.formats import media_type_of
from celeriac.tools.context import ToolError
from celeriac.tools.libraries import opener_for

_MAX_DEPTH = 150
# Escapes for this many bytes are hardly longer than a note, and lose nothing.
_FEW_BYTES = 32
_SAMPLE_BYTES = 4096
_NOT_TEXT = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f\ufffd]")
# An attachment is not text, but an endless supply of them must reach the limit too.
_BYTES_PER_CHAR = 4
_MORE = "[truncated: the output reached its limit, and the remaining items were not read]"


@dataclasses.dataclass(frozen=True, slots=True)
class Output:
    """What a model gets for a call."""

    text: str
    attachments: tuple[Attachment, ...] = ()


def render(value: object, stop: threading.Event | None = None, *, from_loop: bool = False) -> Output:
    """A string as it is, images and PDFs as attachments, and anything else as JSON.

    Lazy values are read here, up to the limit on output, and whatever they raise is passed on.

    Args:
        value: What the tool returned.
        stop: Once this is set, reading ends with a `ToolError`.
        from_loop: Whether async code made the value. Its iterators are then read on the event loop,
            since a cursor may work only in the thread that opened it.
    """
    if isinstance(value, Output):
        return value
    if isinstance(value, str):
        return Output(str.__str__(value))
    with suppress(TypeError):
        # Most results are plain data. Left to itself, orjson would drop a dataclass's `_id`.
        return Output(orjson.dumps(value, option=orjson.OPT_PASSTHROUGH_DATACLASS).decode())
    reader = _Reader(stop or threading.Event(), from_loop)
    try:
        data = reader.read(value)
    except _TooDeepError:
        return Output(repr(value))
    return Output(_text(data), tuple(reader.attachments))


def render_result(value: object) -> str:
    """The text that a model gets for a tool's return value: a string as it is, anything else as JSON.

    Dataclasses, pydantic models, dates, sets, iterators, arrays and tables have a JSON form. Other objects
    become their `str()`. An attachment is only named.
    """
    output = render(value)
    return output.text or "\n".join(map(_label, output.attachments, range(1, len(output.attachments) + 1)))


def binary_note(size: int, about: str = "binary data") -> str:
    """Stands for data that no model can read."""
    return f"[{about} left out: {size:,} bytes that are not text, a PNG, JPEG, GIF or WebP image, or a PDF]"


class _TooDeepError(Exception):
    """The value contains itself, or might as well."""


class _Label(str):
    """Stands where an attachment was."""


class _Reader:
    """Reads one value into JSON's types, and sets its attachments aside."""

    def __init__(self, stop: threading.Event, from_loop: bool) -> None:
        self.attachments: list[Attachment] = []
        self._stop = stop
        self._from_loop = from_loop
        self._room = MAX_TOOL_OUTPUT_CHARS
        self._depth = 0

    def read(self, value: Any) -> Any:
        if value is None or type(value) in (str, int, float, bool):
            self._room -= len(str(value)) + 1
            return value
        if self._depth > _MAX_DEPTH:
            raise _TooDeepError
        self._depth += 1
        self._room -= 2
        data = self._read_object(value)
        self._depth -= 1
        return data

    def _read_object(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return [self.read(item) for item in value]
        if isinstance(value, Mapping):
            return self._read_mapping(value)
        if isinstance(value, Attachment):
            return self._attach(value)
        if isinstance(value, bytes | bytearray | memoryview):
            return self._read_bytes(bytes(value))
        if opener := opener_for(value):
            return self.read(opener(value))
        if (simpler := _simpler(value)) is not value:
            return self.read(simpler)
        if inspect.isawaitable(value):
            return self.read(wait(value))
        if isinstance(value, Iterator) and self._from_loop:
            return self._read_items(wait(self._collect(_in_turns(value))))
        if _holds_items(value):
            return self._read_items(value)
        if isinstance(value, AsyncIterable):
            return self._read_items(wait(self._collect(aiter(value))))
        return self._read_with_pydantic(value)

    def _read_mapping(self, mapping: Mapping[Any, Any]) -> Any:
        pairs = [(self.read(key), self.read(item)) for key, item in mapping.items()]
        data = {key if isinstance(key, str) else _json(key): item for key, item in pairs}
        return data if len(data) == len(pairs) else pairs

    def _read_bytes(self, data: bytes) -> Any:
        if media_type := media_type_of(data):
            return self._attach(Attachment(data, media_type))
        if len(data) <= _FEW_BYTES or _is_text(data):
            return self.read(data.decode(errors="backslashreplace"))
        return self.read(binary_note(len(data)))

    def _attach(self, attachment: Attachment) -> _Label:
        self.attachments.append(attachment)
        self._room -= len(attachment.data) // _BYTES_PER_CHAR
        return _Label(_label(attachment, len(self.attachments)))

    def _read_items(self, source: Iterable[Any]) -> list[Any]:
        items, iterator = [], iter(source)
        try:
            for item in iterator:
                self._check_stop()
                if self._room < 0:
                    items.append(_MORE)
                    break
                items.append(self.read(item))
        finally:
            if inspect.isgenerator(iterator):
                iterator.close()
        return items

    async def _collect(self, source: AsyncIterator[Any]) -> list[Any]:
        """Only takes the items, in one task. Reading them may block, so it happens off the loop."""
        import asyncio

        items, room = [], self._room
        try:
            async for item in source:
                self._check_stop()
                if room < 0:
                    items.append(_MORE)
                    break
                items.append(item)
                room -= _rough_size(item)
                if len(items) % 100 == 0:
                    await asyncio.sleep(0)  # A source that never waits must not hold up other calls.
        finally:
            if inspect.isasyncgen(source):
                await source.aclose()
        return items

    def _read_with_pydantic(self, value: Any) -> Any:
        from pydantic_core import PydanticSerializationError, to_jsonable_python

        if not _is_pydantic_model(value):
            return self.read(to_jsonable_python(value, fallback=str))
        # A model with binary data or an array in it has no JSON form of its own.
        with suppress(UnicodeError, PydanticSerializationError):
            return self.read(to_jsonable_python(value))
        return self.read(value.model_dump(by_alias=True))

    def _check_stop(self) -> None:
        if self._stop.is_set():
            raise ToolError("The call was cancelled.")


def _simpler(value: Any) -> Any:
    """The same data in a more basic type, or else `value` itself."""
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, UserString):
        return value.data
    if isinstance(value, int | float):
        return int(value) if isinstance(value, int) else float(value)
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, io.BytesIO | io.StringIO):
        return value.getvalue()
    if isinstance(value, io.RawIOBase | io.BufferedIOBase | io.TextIOBase):
        return value.read(MAX_TOOL_OUTPUT_CHARS * _BYTES_PER_CHAR)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {item.name: getattr(value, item.name) for item in dataclasses.fields(value)}
    if hasattr(type(value), "keys") and hasattr(type(value), "__getitem__"):
        return dict(value)
    return value


def _is_pydantic_model(value: Any) -> bool:
    return hasattr(type(value), "model_dump")


def _holds_items(value: Any) -> bool:
    if _is_pydantic_model(value):
        return False
    if isinstance(value, Iterator | Sequence | Set):
        return True
    # What has a text of its own, such as a network or an HTML element, is better told by that.
    return isinstance(value, Iterable) and type(value).__str__ is object.__str__


async def _in_turns(source: Iterator[Any]) -> AsyncIterator[Any]:
    try:
        for item in source:
            yield item
    finally:
        if inspect.isgenerator(source):
            source.close()


def _rough_size(item: Any) -> int:
    if isinstance(item, Attachment):
        item = item.data
    if isinstance(item, bytes | bytearray):
        return len(item) // _BYTES_PER_CHAR + 1
    if isinstance(item, str):
        return len(item) + 1
    if isinstance(item, dict):
        item = [*item, *item.values()]
    if isinstance(item, list | tuple):
        return 2 + sum(map(_rough_size, item))
    return len(str(item)) + 1 if isinstance(item, int | float | None) else 32


def _is_text(data: bytes) -> bool:
    """Text in another encoding than UTF-8 counts, as long as most of it can be read."""
    sample = data[:_SAMPLE_BYTES].decode(errors="replace")
    return len(_NOT_TEXT.findall(sample)) <= len(sample) // 8


def _label(attachment: Attachment, number: int) -> str:
    return f"[attachment {number}: {attachment.name or attachment.media_type}]"


def _text(data: Any) -> str:
    """Attachments, alone or in a list with text, need no JSON around them."""
    parts = data if isinstance(data, list) else [data]
    if not any(isinstance(part, _Label) for part in parts):
        return _json(data)
    others = [part for part in parts if not isinstance(part, _Label)]
    return "\n".join(part if isinstance(part, str) else _json(part) for part in others)


def _json(data: Any) -> str:
    try:
        return orjson.dumps(data).decode()
    except TypeError:  # orjson refuses lone surrogates and integers past 64 bits.
        return json.dumps(data, ensure_ascii=False, separators=(",", ":"))
