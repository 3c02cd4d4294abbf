"""Decodes stored events. Text that the transcript holds is not stored again in an event, but joined here."""

import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import accumulate
from typing import Any, Self

from celeriac._support.codec import decode_message, loads
from celeriac._support.excerpts import head_and_tail
from celeriac.events import Event
from celeriac.messages import Message, Usage
from celeriac.store import ids
from celeriac.store.text import between, units

_TEXT_FIELD = {"run_finished": "content", "steered": "text", "summarization": "summary"}
# What an error result says to the model before its reason.
_PREAMBLE = re.compile(r"(\[This call was approved with other arguments: .*\]\n)?(Error: )?")
_LONGEST_REASON = 4000
_FIRST_PIECE = 10**16


@dataclass(frozen=True, slots=True)
class EventPage:
    """Some of a run's events, in order."""

    events: list[Event]
    cursor: str
    """Where to go on from."""
    caught_up: bool
    """Whether there are no more so far."""
    run_ended: bool
    session: bytes = b""
    """For a follower, the run's session. Escaped."""
    newest: bytes = b""
    """For a follower, the last entry of that session's stream."""
    streaming: bool = False
    """Whether the cursor is at a piece of text that others may follow."""

    @classmethod
    def decode(cls, run_id: str, reply: dict[str, Any]) -> Self:
        """From what `read_events` in Lua returns."""
        messages = {
            field: decode_message(item, int(field) if field.isdigit() else None)
            for field, item in reply["messages"]
            if item
        }
        events: list[Event] = []
        for event_id, kind, data, field in reply["events"]:
            message = messages.get(field)
            if kind == b"open":
                events += open_pieces(run_id, data)
            elif kind == b"sealed":
                events += _sealed_pieces(run_id, event_id, loads(data), message, reply.get("after") or b"0-0")
            else:
                event = _decode(run_id, event_id.decode(), kind.decode(), loads(data), message)
                # The pieces before it may have had all of the text.
                if kind != b"text_delta" or event.data["text"]:
                    events.append(event)
        for event in events:
            if event.type == "tool_call" and event.data["phase"] == "error":
                position = ids.result_seq(event.data["execution_id"])
                event.data["error"] = _reason(messages.get(str(position).encode()))
        return cls(
            events,
            reply["cursor"].decode(),
            bool(reply["caught_up"]),
            bool(reply.get("run_ended")),
            reply.get("session", b""),
            reply.get("newest", b""),
            bool(reply.get("streaming")),
        )


def open_pieces(run_id: str, entries: list[Any]) -> list[Event]:
    """The events for entries of a session's stream `text`."""
    events = []
    for piece_id, (_, piece) in entries:
        _, delay, text = loads(piece)
        time = (int(piece_id.partition(b"-")[0]) + delay) / 1000
        events.append(Event(piece_id.decode(), "text_delta", run_id, time, {"text": text}))
    return events


def _sealed_pieces(
    run_id: str, anchor: bytes, index: dict[str, Any], message: Message | None, after: bytes
) -> Iterator[Event]:
    """The same events as `open_pieces` gave, from what `seal_pieces` in Lua has kept."""
    ms, cursor = ids.stream_order(anchor)[0] - 1, ids.stream_order(after)
    bounds = list(accumulate(map(int, index["lengths"]), initial=int(index["start"])))
    whole = units(message.text) if message else b""
    for n, delay in enumerate(accumulate(map(int, index["gaps"]))):
        if (ms, sequence := _FIRST_PIECE + bounds[n + 1]) > cursor:
            text = between(whole, bounds[n], bounds[n + 1]) if message else index["texts"][n]
            yield Event(f"{ms}-{sequence}", "text_delta", run_id, (ms + delay) / 1000, {"text": text})


def _decode(run_id: str, event_id: str, kind: str, data: dict[str, Any], message: Message | None) -> Event:
    if message and kind == "text_delta":
        # It holds the position where its text starts.
        data["text"] = between(units(message.text), int(data.get("text", 0)))
    elif message and kind in _TEXT_FIELD:
        data[_TEXT_FIELD[kind]] = message.text
    elif message and message.seq is not None:
        call = message.tool_calls[(ids.result_seq(data["execution_id"]) or 0) - message.seq - 1]
        data["name"] = call.name
        data.setdefault("args", call.arguments)
    if kind == "run_finished":
        data.setdefault("content", "")
    elif kind == "tool_call":
        data.setdefault("duration_ms", None)
    if "usage" in data:
        data["usage"] = {**_NO_USAGE, **data["usage"]}
    return Event(event_id, kind, run_id, int(event_id.partition("-")[0]) / 1000, data)


def _reason(result: Message | None) -> str:
    text = _PREAMBLE.sub("", result.text, count=1) if result else ""
    return head_and_tail(text, _LONGEST_REASON, " [...] ")


_NO_USAGE = asdict(Usage())
