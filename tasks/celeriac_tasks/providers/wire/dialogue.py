"""Arranges a history as the user and assistant turns that Anthropic, Bedrock and Gemini take."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from celeriac.messages import Message, Reasoning, ToolCall
from celeriac_tasks.providers.base import ModelRequest
from celeriac_tasks.providers.plain_text import as_plain_text
from celeriac_tasks.providers.wire.calls import BRIDGE, WORD_ID, WireIds, wire_name
from celeriac_tasks.providers.wire.jsonio import Json, dumps
from celeriac_tasks.providers.wire.reader import checksum
from celeriac_tasks.providers.wire.reasoning import Carrier

NO_OUTPUT = "(no output)"
_OPENING = "(The conversation so far follows.)"
_GO_ON = "Continue."


@dataclass(frozen=True, slots=True)
class TextPiece:
    text: str
    extra: Json


@dataclass(frozen=True, slots=True)
class CallPiece:
    id: str
    name: str
    call: ToolCall


Piece = TextPiece | CallPiece | Reasoning


@dataclass(slots=True)
class WireTurn:
    role: str
    blocks: list[Json]
    has_results: bool = False
    starts_with_reasoning: bool = False


class Dialect(Protocol):
    def text_block(self, text: str) -> Json: ...

    def result_block(self, result: Message, call: CallPiece) -> Json: ...

    def assistant_blocks(self, pieces: list[Piece]) -> list[Json]: ...


def stored_layout(message: Message, provenance: str) -> list[Json | str] | None:
    extra = message.extra or {}
    return extra.get("layout") if extra.get("provenance") == provenance else None


def fits(layout: list[Json | str], message: Message) -> bool:
    """Whether the message still has the parts that it came with."""
    then = ((message.extra or {}).get("checksum"), layout.count("reasoning"), layout.count("call"))
    return then == (checksum(message.text), len(message.reasoning), len(message.tool_calls))


def pieces_of(
    message: Message, native: list[Reasoning], preface: str, ids: WireIds, provenance: str
) -> list[Piece]:
    """An assistant message's parts in the order that they came, without blank text."""
    if not (message.tool_calls or message.text.strip() or preface):
        return []  # No provider takes back reasoning that led to nothing.
    layout = stored_layout(message, provenance)
    if not layout or not fits(layout, message):
        layout = [*["reasoning"] * len(message.reasoning), {"chars": len(message.text)}]
        layout += ["call"] * len(message.tool_calls)
    return list(_laid_out(layout, message, native, preface, ids))


def _laid_out(
    layout: list[Json | str], message: Message, native: list[Reasoning], preface: str, ids: WireIds
) -> Iterator[Piece]:
    blocks, calls, start = iter(message.reasoning), iter(message.tool_calls), 0
    for entry in layout:
        if entry == "reasoning":
            if (block := next(blocks)) in native:
                yield block
            continue
        text, extra = preface, {}
        if isinstance(entry, dict):
            text, extra = preface + message.text[start : start + entry["chars"]], entry
            start += entry["chars"]
        preface = ""
        if text.strip():
            yield TextPiece(text, extra)
        if entry == "call":
            call = next(calls)
            yield CallPiece(ids.of_call(call), wire_name(call.name), call)


class Dialogue:
    """Builds the turns, and a fingerprint of everything in them so far.

    Claude's signatures cover the system prompt, the tools and all earlier messages. A block keeps the
    fingerprint of the request that it answered, and is stale wherever the history gives another.
    """

    def __init__(
        self, dialect: Dialect, provenance: str, *, head: object = None, bridged: bool = False
    ) -> None:
        self.turns: list[WireTurn] = []
        self._dialect = dialect
        self._provenance = provenance
        self._bridged = bridged
        self._hash = hashlib.sha256(dumps(head))

    @property
    def fingerprint(self) -> str:
        return self._hash.hexdigest()[:16]

    def build(self, request: ModelRequest) -> list[WireTurn]:
        ids, carrier = WireIds(WORD_ID), Carrier(request, self._provenance, "own-issued")
        calls: dict[str, CallPiece] = {}
        # Calls in the history are refused, or imitated, when the request defines no tools.
        for message in request.messages if request.tools else _without_calls(request.messages):
            if message.role == "assistant":
                self._hand_over()
                native, preface = carrier.carry(message, self._is_stale)
                pieces = pieces_of(message, native, preface, ids, self._provenance)
                calls = {piece.id: piece for piece in pieces if isinstance(piece, CallPiece)}
                if pieces:
                    turn = self._add("assistant", self._dialect.assistant_blocks(pieces))
                    turn.starts_with_reasoning |= isinstance(pieces[0], Reasoning)
            elif message.role == "tool" and (call := calls.get(ids.of_result(message))):
                self._add("user", [self._dialect.result_block(message, call)]).has_results = True
            elif message.text.strip():
                self._say(message.text)
        if not self.turns or self.turns[-1].role != "user":
            self._say(_GO_ON)
        return self.turns

    def _is_stale(self, block: Reasoning) -> bool:
        return (block.extra or {}).get("prefix") not in (None, self.fingerprint)

    def _hand_over(self) -> None:
        """Every assistant turn follows a user turn."""
        if not self.turns or self.turns[-1].role != "user":
            self._say(_GO_ON if self.turns else _OPENING)

    def _say(self, text: str) -> None:
        if self._bridged and self.turns and self.turns[-1].has_results:
            self._add("assistant", [self._dialect.text_block(BRIDGE)])
        self._add("user", [self._dialect.text_block(text)])

    def _add(self, role: str, blocks: list[Json]) -> WireTurn:
        self._hash.update(dumps((role, blocks)))
        if not self.turns or self.turns[-1].role != role:
            self.turns.append(WireTurn(role, []))
        self.turns[-1].blocks += blocks
        return self.turns[-1]


def _without_calls(messages: Sequence[Message]) -> Iterator[Message]:
    for plain, original in zip(as_plain_text(messages), messages, strict=True):
        yield replace(plain, reasoning=original.reasoning) if original.tool_calls else plain
