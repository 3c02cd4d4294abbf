"""Decodes stored events. Text that the transcript holds is not stored again in an event, but joined here."""

import re
from dataclasses import asdict, dataclass
from typing import Any, Self

from celeriac._support.codec import decode_message, loads
from celeriac._support.excerpts import head_and_tail
from celeriac.events import Event
from celeriac.messages import Message, Usage
from celeriac.store import ids

_TEXT_FIELD = {"run_finished": "content", "text_delta": "text", "steered": "text", "summarization": "summary"}
# What an error result says to the model before its reason.
_PREAMBLE = re.compile(r"(\[This call was approved with other arguments: .*\]\n)?(Error: )?")
_LONGEST_REASON = 4000


@dataclass(frozen=True, slots=True)
class EventPage:
    """Some of a run's events, in order."""

    events: list[Event]
    cursor: str
    """Where to go on from."""
    caught_up: bool
    """Whether there are no more so far."""
    run_ended: bool

    @classmethod
    def decode(cls, run_id: str, reply: dict[str, Any]) -> Self:
        """From what `read_events` in Lua returns."""
        messages = {
            field: decode_message(item, int(field) if field.isdigit() else None)
            for field, item in reply["messages"]
            if item
        }
        events = [
            _decode(run_id, event_id.decode(), kind.decode(), loads(data), messages.get(field))
            for event_id, kind, data, field in reply["events"]
        ]
        for event in events:
            if event.type == "tool_call" and event.data["phase"] == "error":
                position = ids.result_seq(event.data["execution_id"])
                event.data["error"] = _reason(messages.get(str(position).encode()))
        return cls(events, reply["cursor"].decode(), bool(reply["caught_up"]), bool(reply.get("run_ended")))


def _decode(run_id: str, event_id: str, kind: str, data: dict[str, Any], message: Message | None) -> Event:
    if message and kind in _TEXT_FIELD:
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
