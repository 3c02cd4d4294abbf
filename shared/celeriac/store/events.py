"""Decodes stored events. Text that the transcript holds is not stored again in an event, but joined here."""

from dataclasses import asdict
from typing import Any

from celeriac._support.codec import decode_message, loads
from celeriac.events import Event
from celeriac.messages import Message, Usage
from celeriac.store import ids

_TEXT_FIELD = {"run_finished": "content", "text_delta": "text", "steered": "text", "summarization": "summary"}


def decode_events(run_id: str, entries: list[list[bytes]], referred: list[list[bytes]]) -> list[Event]:
    messages = {
        field: decode_message(item, int(field) if field.isdigit() else None) for field, item in referred
    }
    return [_decode(run_id, entry, messages.get(entry[3])) for entry in entries]


def _decode(run_id: str, entry: list[bytes], message: Message | None) -> Event:
    event_id, kind = entry[0].decode(), entry[1].decode()
    data: dict[str, Any] = loads(entry[2])
    if message and kind in _TEXT_FIELD:
        data[_TEXT_FIELD[kind]] = message.text
    elif message and message.seq is not None:
        call = message.tool_calls[(ids.result_seq(data["execution_id"]) or 0) - message.seq - 1]
        data.update(name=call.name, args=call.arguments)
    if kind == "run_finished":
        data.setdefault("content", "")
    elif kind == "tool_call":
        data.setdefault("duration_ms", None)
    if "usage" in data:
        data["usage"] = {**_NO_USAGE, **data["usage"]}
    return Event(event_id, kind, run_id, int(event_id.partition("-")[0]) / 1000, data)


_NO_USAGE = asdict(Usage())
