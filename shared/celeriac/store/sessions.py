"""Reading and deleting a session."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from celeriac._support.codec import decode_message, loads
from celeriac.messages import Message
from celeriac.store import ids
from celeriac.store.scripts import Op, script
from celeriac.store.views import read_view

PAGE = 500
CAPPED = "capped"
"""The kind of a tool result that holds an excerpt, with the whole output stored beside it."""


@dataclass(frozen=True, slots=True)
class SessionOps:
    namespace: str
    id: str

    def _read(self, fields: Sequence[int | str]) -> Op[list[Any]]:
        return script("read_transcript", self.namespace, session=ids.escape(self.id), fields=list(fields))

    def length(self) -> Op[int]:
        length: int = (yield from self._read(()))[0]
        return length

    def originals(self, seqs: Sequence[int]) -> Op[list[Message]]:
        """Whole messages by position. A position whose tool call is still running is left out."""
        encoded = (yield from self._read(seqs))[2]
        messages = [decode_message(item, seq) for seq, item in zip(seqs, encoded, strict=True) if item]
        if capped := [index for index, message in enumerate(messages) if message.kind == CAPPED]:
            texts = (yield from self._read([f"o{messages[index].seq}" for index in capped]))[2]
            for index, text in zip(capped, texts, strict=True):
                if text:
                    messages[index] = replace(messages[index], text=loads(text), kind="")
        return messages

    def transcript(self) -> Op[list[Message]]:
        length = yield from self.length()
        messages: list[Message] = []
        for first in range(0, length, PAGE):
            messages += yield from self.originals(range(first, min(first + PAGE, length)))
        return messages

    def tool_output(self, execution_id: str) -> Op[str | None]:
        if (seq := ids.result_seq(execution_id)) is None:
            return None
        found = yield from self.originals([seq])
        return found[0].text if found and found[0].execution_id == execution_id else None

    def context(self) -> Op[list[Message]]:
        reply = yield from script("read_context", self.namespace, session=ids.escape(self.id))
        # A notice ends with its run, so the next request holds only those of a run that is still going.
        active = yield (b"LINDEX", f"{self.namespace}:{{{ids.escape(self.id)}}}:queue", 0)
        run_id = active.decode() if active else None
        return [m for m in read_view(reply).messages if m.kind != "notice" or m.run_id == run_id]

    def summaries(self) -> Op[list[str]]:
        count = (yield from self._read(()))[1]
        encoded = (yield from self._read([f"s{number}" for number in range(count)]))[2]
        return [decode_message(item).text for item in encoded if item]

    def delete(self) -> Op[None]:
        yield from script("delete", self.namespace, session=ids.escape(self.id))
