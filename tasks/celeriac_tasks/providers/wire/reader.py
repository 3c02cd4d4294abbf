"""Collects a reply from its pieces, whatever the dialect."""

import zlib
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Literal

from celeriac._support.bounds import MAX_REPLY_BYTES
from celeriac.messages import Message, Reasoning, ToolCall, Usage
from celeriac.tools.exact_numbers import EXACT, has_long_number, parse_exactly
from celeriac_tasks.providers.base import Finish, ModelReply, ProviderError
from celeriac_tasks.providers.wire.framing import too_large
from celeriac_tasks.providers.wire.jsonio import Json, deeper_than, dumps, loads

Kind = Literal["text", "reasoning", "call"]

_PART_BYTES = 256  # What an empty part counts towards the size limit.
_MAX_DEPTH = 64


@dataclass(slots=True)
class Part:
    """A run of text, a reasoning block or a tool call. `data` is its text or arguments."""

    kind: Kind
    data: bytearray = field(default_factory=bytearray)
    id: str = ""
    name: str = ""
    signature: str = ""
    redacted: str = ""
    extra: Json = field(default_factory=dict)

    @property
    def text(self) -> str:
        try:
            return self.data.decode()
        except UnicodeDecodeError:  # A stream can split a surrogate pair between two events.
            halves = self.data.decode(errors="surrogatepass")
            return halves.encode("utf-16", "surrogatepass").decode("utf-16", "surrogatepass")


class ReplyReader:
    """A reply in the making. Each dialect's subclass reads its own documents into parts.

    Readers may assume that a document has the documented shape: the adapter turns the TypeError or
    KeyError from any other shape into a ProviderError.
    """

    keeps_order = False
    """Whether the provider wants its parts back in the order that it gave them."""

    def __init__(self, provenance: str, fingerprint: str | None = None) -> None:
        self.provenance = provenance
        self.fingerprint = fingerprint
        self.parts: dict[Hashable, Part] = {}
        self.usage = Usage()
        self.finish: Finish | None = None
        self.ended = False
        """The stream's last event has come."""
        self._unshown = ""
        self._size = 0

    def read_body(self, body: Json) -> None:
        """Read a whole, plain response."""
        raise NotImplementedError

    def read_event(self, name: str, event: Json) -> None:
        """Read one event of a stream."""
        raise NotImplementedError

    def end_of_stream(self) -> None:
        """The server sent `[DONE]`."""
        self.ended = True

    def write(self, key: Hashable, kind: Kind, text: str | None = None) -> Part:
        """Add text to a part, which is created on first use."""
        part = self.parts.get((kind, key))
        if part is None:
            self._grow(_PART_BYTES + len(str(key)))
            part = self.parts[kind, key] = Part(kind)
        if text:
            data = text.encode("utf-8", "surrogatepass")
            self._grow(len(data))
            part.data += data
            if kind == "text":
                self._unshown += text
        return part

    def write_reasoning(
        self,
        key: Hashable,
        text: str | None = None,
        signature: str | None = None,
        redacted: str | None = None,
    ) -> Part:
        part = self.write(key, "reasoning", text)
        part.signature += self.kept(signature)
        part.redacted += self.kept(redacted)
        return part

    def write_call(self, key: Hashable, call_id: str | None, name: str | None, arguments: Any = None) -> Part:
        """Add to a call. `arguments` is a piece of JSON text, or the whole decoded value."""
        if arguments is not None and not isinstance(arguments, str):
            arguments = dumps(arguments).decode()
        part = self.write(key, "call", arguments)
        part.id = part.id or self.kept(call_id)
        part.name = part.name or self.kept(name)
        return part

    def kept(self, text: str | None) -> str:
        """Check a string that a part will hold, and count it towards the size limit."""
        if not isinstance(text, str | None):
            raise TypeError(f"expected a string, got {type(text).__name__}")
        self._grow(len(text or ""))
        return text or ""

    def annotate(self, part: Part, source: Json, *keys: str) -> None:
        """Keep string fields that have to go back with the part."""
        part.extra.update({key: self.kept(source[key]) for key in keys if source.get(key)})

    def take_text(self) -> str:
        """The answer text that arrived since the last call."""
        text, self._unshown = self._unshown, ""
        return text

    def _grow(self, size: int) -> None:
        self._size += size
        if self._size > MAX_REPLY_BYTES:
            raise too_large()

    def reply(self) -> ModelReply:
        if self.finish is None:
            raise ProviderError("transient", "the reply ended before it was complete")
        parts = [
            p
            for p in self.parts.values()
            if p.data or p.kind == "call" or p.signature or p.redacted or "block" in p.extra
        ]
        calls = tuple(_call(part) for part in parts if part.kind == "call")
        text = "".join(part.text for part in parts if part.kind == "text")
        message = Message(
            "assistant",
            text,
            calls,
            tuple(self._reasoning(part) for part in parts if part.kind == "reasoning"),
            extra=self._layout(parts, text) if self.keeps_order else None,
        )
        return ModelReply(
            message, self.usage, "tool_calls" if calls and self.finish == "stop" else self.finish
        )

    def _reasoning(self, part: Part) -> Reasoning:
        if self.fingerprint and (part.signature or part.redacted):
            part.extra["prefix"] = self.fingerprint
        return Reasoning(
            part.text, self.provenance, part.signature or None, part.redacted or None, part.extra or None
        )

    def _layout(self, parts: list[Part], text: str) -> Json | None:
        """The order of the parts, where it is not the usual reasoning, one text, calls."""
        kinds = [part.kind for part in parts]
        usual = kinds == sorted(kinds, key=("reasoning", "text", "call").index) and kinds.count("text") < 2
        if usual and not any(part.extra for part in parts if part.kind == "text"):
            return None
        layout = [{"chars": len(p.text), **p.extra} if p.kind == "text" else p.kind for p in parts]
        return {"provenance": self.provenance, "layout": layout, "checksum": checksum(text)}


def checksum(text: str) -> int:
    return zlib.crc32(text.encode(errors="replace"))


def _call(part: Part) -> ToolCall:
    text = part.text
    try:
        arguments = loads(text) if text.strip() not in ("", "null") else {}
        if isinstance(arguments, str):  # Small models sometimes encode the object twice.
            arguments = loads(arguments)
    except ValueError:
        arguments = None
    if isinstance(arguments, dict) and not deeper_than(arguments, _MAX_DEPTH):
        exact = {EXACT: text} if arguments and has_long_number(parse_exactly(text)) else {}
        return ToolCall(part.id, part.name, arguments, extra=(part.extra | exact) or None)
    return ToolCall(part.id, part.name, malformed=text, extra=part.extra or None)


def tokens(counts: Any, *path: str) -> int:
    """A token count from a usage object. A missing or senseless one is 0: it is no reason to lose a reply."""
    for key in path:
        counts = counts.get(key) if isinstance(counts, dict) else None
    return int(counts) if isinstance(counts, int | float) and 0 < counts < 2**40 else 0
