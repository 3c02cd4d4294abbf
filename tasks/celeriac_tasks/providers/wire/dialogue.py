"""Arranges a history as the user and assistant turns that Anthropic, Bedrock and Gemini take."""

import copy
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

from celeriac.attachments import Attachment
from celeriac.messages import Message, Reasoning, ToolCall
from celeriac_tasks.providers.base import ModelRequest
from celeriac_tasks.providers.plain_text import as_plain_text
from celeriac_tasks.providers.wire.calls import BRIDGE, WORD_ID, WireIds, wire_name
from celeriac_tasks.providers.wire.jsonio import Json, dumps
from celeriac_tasks.providers.wire.reader import checksum
from celeriac_tasks.providers.wire.reasoning import Carrier

NO_OUTPUT = "(no output)"
HOSTED = "block"
"""The key, in a layout's entry, of a block from a tool that the provider runs."""
PAUSED = "paused"
"""The key, in a message's `extra`, that names the provider that paused it."""
_ATTACHED = "See the attached."
_OPENING = "(The conversation so far follows.)"
GO_ON = "Continue."
OPEN_TURNS = 3
"""How many turns at the end of a finished dialogue an adapter may change the lists of."""


@dataclass(frozen=True, slots=True)
class TextPiece:
    text: str
    extra: Json


@dataclass(frozen=True, slots=True)
class CallPiece:
    id: str
    name: str
    call: ToolCall


@dataclass(frozen=True, slots=True)
class HostedPiece:
    block: Json


Piece = TextPiece | CallPiece | Reasoning
AnyPiece = Piece | HostedPiece
_P = TypeVar("_P", bound=AnyPiece)


@dataclass(slots=True)
class WireTurn:
    role: str
    blocks: list[Json]
    has_results: bool = False
    starts_with_reasoning: bool = False


class Dialect(Protocol):
    def text_block(self, text: str) -> Json: ...

    def attachment_block(self, attachment: Attachment, number: int) -> Json:
        """`number` counts the request's attachments, from 1."""

    def nests(self, result: Message) -> bool:
        """Whether this result's attachments can stand inside its block."""

    def result_block(self, result: Message, call: CallPiece, attachments: list[Json]) -> Json: ...

    def assistant_blocks(self, pieces: list[AnyPiece]) -> list[Json]: ...


def stored_layout(message: Message, provenance: str) -> list[Json | str] | None:
    extra = message.extra or {}
    return extra.get("layout") if extra.get("provenance") == provenance else None


def hosted_blocks(message: Message, provenance: str) -> list[Json]:
    """The blocks of the provider's own tools that can go back with this message."""
    layout = stored_layout(message, provenance)
    if not layout or not fits(layout, message):
        return []
    return [entry[HOSTED] for entry in layout if isinstance(entry, dict) and HOSTED in entry]


def fits(layout: list[Json | str], message: Message) -> bool:
    """Whether the message still has the parts that it came with."""
    then = ((message.extra or {}).get("checksum"), layout.count("reasoning"), layout.count("call"))
    return then == (checksum(message.text), len(message.reasoning), len(message.tool_calls))


def pieces_of(
    message: Message, native: list[Reasoning], preface: str, ids: WireIds, provenance: str
) -> list[Piece]:
    """An assistant message's parts in the order that they came, without blank text."""
    pieces = _all_pieces(message, native, preface, ids, provenance)
    return _if_any_use([piece for piece in pieces if not isinstance(piece, HostedPiece)])


def _if_any_use(pieces: list[_P]) -> list[_P]:
    """No provider takes back reasoning that led to nothing."""
    return [] if all(isinstance(piece, Reasoning) for piece in pieces) else pieces


def _all_pieces(
    message: Message, native: list[Reasoning], preface: str, ids: WireIds, provenance: str
) -> list[AnyPiece]:
    layout = stored_layout(message, provenance)
    if not layout or not fits(layout, message):
        layout = [*["reasoning"] * len(message.reasoning), {"chars": len(message.text)}]
        layout += ["call"] * len(message.tool_calls)
    return list(_laid_out(layout, message, native, preface, ids))


def _laid_out(
    layout: list[Json | str], message: Message, native: list[Reasoning], preface: str, ids: WireIds
) -> Iterator[AnyPiece]:
    blocks, calls, start = iter(message.reasoning), iter(message.tool_calls), 0
    for entry in layout:
        if entry == "reasoning":
            if (block := next(blocks)) in native:
                yield block
            continue
        if isinstance(entry, dict) and HOSTED in entry:
            yield HostedPiece(entry[HOSTED])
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
        self, dialect: Dialect, provenance: str, *, head: bytes = b"", bridged: bool = False
    ) -> None:
        self.turns: list[WireTurn] = []
        self._dialect = dialect
        self._provenance = provenance
        self._bridged = bridged
        self._hash = hashlib.sha256(head)
        self._attachments = 0
        self._displaced: list[Json] = []
        self._paused = False
        self._ids = WireIds(WORD_ID)
        self._calls: dict[str, CallPiece] = {}

    @property
    def fingerprint(self) -> str:
        return self._hash.hexdigest()[:16]

    def extend(self, messages: Sequence[Message], carrier: Carrier, left_out: list[Json] | None) -> None:
        """Add the next messages. Of the blocks of the provider's own tools, None leaves out all."""
        ids = self._ids
        for message in messages:
            if message.role == "assistant":
                self._hand_over()
                native, preface = carrier.carry(message, self._is_stale)
                pieces = _all_pieces(message, native, preface, ids, self._provenance)
                pieces = [
                    p for p in pieces if not isinstance(p, HostedPiece) or _goes_back(p.block, left_out)
                ]
                self._calls = {piece.id: piece for piece in pieces if isinstance(piece, CallPiece)}
                if _if_any_use(pieces):
                    turn = self._add("assistant", self._dialect.assistant_blocks(pieces))
                    turn.starts_with_reasoning |= isinstance(pieces[0], Reasoning)
                    self._paused = (message.extra or {}).get(PAUSED) == self._provenance
            elif message.role == "tool" and (call := self._calls.get(ids.of_result(message))):
                self._answer(call, message)
            elif message.text.strip() or message.attachments:
                self._place_displaced()
                text = message.text if message.text.strip() else _ATTACHED
                self._say(*self._attached(message), self._dialect.text_block(text))

    def finished(self) -> "Dialogue":
        """A copy that is ready to send, while this one can go on. They share blocks, and all older turns."""
        ready = copy.copy(self)
        ready._hash = self._hash.copy()
        ready.turns = self.turns[:-OPEN_TURNS] + [
            WireTurn(turn.role, list(turn.blocks), turn.has_results, turn.starts_with_reasoning)
            for turn in self.turns[-OPEN_TURNS:]
        ]
        ready._hand_over(GO_ON)
        return ready

    def _is_stale(self, block: Reasoning) -> bool:
        return (block.extra or {}).get("prefix") not in (None, self.fingerprint)

    def _attached(self, message: Message) -> list[Json]:
        numbered = enumerate(message.attachments, self._attachments + 1)
        self._attachments += len(message.attachments)
        return [self._dialect.attachment_block(attachment, number) for number, attachment in numbered]

    def _answer(self, call: CallPiece, result: Message) -> None:
        attached = self._attached(result)
        if attached and not self._dialect.nests(result):
            label = f"Attached to the result of {call.name} (call {call.id}):"
            self._displaced += [self._dialect.text_block(label), *attached]
            attached = []
        self._add("user", [self._dialect.result_block(result, call, attached)]).has_results = True

    def _place_displaced(self) -> None:
        """Attachments that have no place in their results follow the last result of the batch."""
        if self._displaced:
            self._say(*self._displaced)
            self._displaced = []

    def _hand_over(self, opening: str = _OPENING) -> None:
        """Every assistant message follows a user turn, or a message that the provider paused."""
        self._place_displaced()
        if not self.turns or (self.turns[-1].role != "user" and not self._paused):
            self._say(self._dialect.text_block(GO_ON if self.turns else opening))

    def _say(self, *blocks: Json) -> None:
        if self._bridged and self.turns and self.turns[-1].has_results:
            self._add("assistant", [self._dialect.text_block(BRIDGE)])
        self._add("user", list(blocks))

    def _add(self, role: str, blocks: list[Json]) -> WireTurn:
        self._hash.update(dumps((role, blocks)))
        if not self.turns or self.turns[-1].role != role:
            self.turns.append(WireTurn(role, []))
        self.turns[-1].blocks += blocks
        return self.turns[-1]


def _goes_back(block: Json, left_out: list[Json] | None) -> bool:
    return left_out is not None and block not in left_out


def sendable(request: ModelRequest) -> Sequence[Message]:
    """The messages. Calls among them are refused, or imitated, when the request defines no tools."""
    return request.messages if request.tools else list(_without_calls(request.messages))


def _without_calls(messages: Sequence[Message]) -> Iterator[Message]:
    for plain, original in zip(as_plain_text(messages), messages, strict=True):
        yield replace(plain, reasoning=original.reasoning)
