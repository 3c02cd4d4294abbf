"""A session's context as stored, and a worker's cache of the contexts that it has read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from celeriac._support.codec import decode_message, dumps, loads, message_from_dict, message_to_dict
from celeriac._support.recent import Recent
from celeriac.messages import Message


@dataclass(frozen=True, slots=True)
class View:
    """The context when the transcript had `length` messages."""

    messages: tuple[Message, ...]
    originals: dict[int, Message]
    """Those of `messages` that stand in the transcript as they are, by position."""
    length: int
    version: str
    size: int
    """Roughly its bytes."""


@dataclass(slots=True)
class StoredContext:
    """What `read_context` in Lua returns."""

    length: int
    """Of the transcript."""
    version: bytes
    """Changes with each rewrite of the context."""
    summaries: int
    memory: bytes | None
    entries: bytes | None
    """The last rewrite: a JSON list of positions and messages. None where the reader's own copy holds."""
    first: int
    """The position of the first message that was added since."""
    messages: list[bytes | None]
    """Those at the positions among `entries`, then those from `first` on."""

    def view(self, cached: View | None = None) -> View:
        """Decode the messages. `cached` is the copy that the reader offered."""
        raw = iter(self.messages)
        messages: list[Message] = []
        originals: dict[int, Message] = {}
        size = sum(len(item) for item in self.messages if item)

        def take(seq: int) -> None:
            # A position is empty while its tool call runs.
            if item := next(raw):
                originals[seq] = message = decode_message(item, seq)
                messages.append(message)

        if self.entries is not None:
            size += len(self.entries)
            for entry in loads(self.entries):
                if isinstance(entry, int):
                    take(entry)
                else:
                    messages.append(message_from_dict(entry))
        elif cached:
            messages, originals = list(cached.messages), dict(cached.originals)
            size += cached.size
        for seq in range(self.first, self.length):
            take(seq)
        return View(tuple(messages), originals, self.length, self.version.decode(), size)


def rewrite_view(view: View, messages: Sequence[Message], version: str) -> tuple[View, dict[str, bytes]]:
    """The view with other messages, and the session fields that store it. Originals are stored by position."""
    entries: list[Any] = []
    originals: dict[int, Message] = {}
    for message in messages:
        if message.seq is not None and view.originals.get(message.seq) == message:
            originals[message.seq] = message
            entries.append(message.seq)
        else:
            entries.append({**message_to_dict(message), "seq": message.seq})
    fields = {
        "view": dumps(entries),
        "refs": dumps([entry for entry in entries if isinstance(entry, int)]),
        "upto": dumps(view.length),
        "version": version.encode(),
    }
    size = sum(len(message.text) + 200 for message in messages)
    size += sum(len(each.data) + 200 for message in messages for each in message.attachments)
    return View(tuple(messages), originals, view.length, version, size), fields


class ViewCache:
    """Spares a run's next turn from reading and parsing its whole context again."""

    def __init__(self, max_bytes: int = 32 * 2**20, max_runs: int = 1000, max_seconds: float = 30) -> None:
        self._recent: Recent[tuple[View, str]] = Recent(max_bytes, max_runs, max_seconds)

    def get(self, run_id: str) -> tuple[View, str] | None:
        """The view, and the id of the run's newest event when it was read."""
        return self._recent.get(run_id)

    def put(self, run_id: str, view: View, event_id: str) -> None:
        """Keep the run's view for its next turn."""
        self._recent.put(run_id, (view, event_id), view.size)

    def discard(self, run_id: str) -> None:
        """Forget a run that has ended."""
        self._recent.pop(run_id)
