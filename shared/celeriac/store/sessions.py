"""Reading and deleting a session."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from celeriac._support.codec import decode_message, loads
from celeriac.attachments import Attachment
from celeriac.attachments.stored import described
from celeriac.messages import Kind, Message
from celeriac.store import ids
from celeriac.store.scripts import Op, pairs, script
from celeriac.store.views import StoredContext

PAGE = 500


@dataclass(frozen=True, slots=True)
class _TranscriptPart:
    length: int
    summaries: int
    fields: list[bytes | None]
    """Those that were asked for, as JSON."""


@dataclass(frozen=True, slots=True)
class Summary:
    """One of a session's summaries."""

    number: int
    """From 1."""
    text: str
    replaced: range
    """The positions that it stands for, beyond those of the summary before it."""


@dataclass(frozen=True, slots=True)
class TranscriptPage:
    """Some positions of a transcript."""

    seqs: range
    length: int
    """Of the whole transcript."""
    messages: list[Message]
    """A call that still runs has none."""
    summaries: list[Summary]
    """Those that replaced any of these positions."""


@dataclass(frozen=True, slots=True)
class SessionOps:
    """Operations on one session. One that does not exist reads as empty."""

    namespace: str
    id: str

    def _read(self, fields: Sequence[int | str]) -> Op[_TranscriptPart]:
        session = ids.escape(self.id)
        reply = yield from script(
            "client/read_transcript", self.namespace, session=session, fields=list(fields)
        )
        return _TranscriptPart(**pairs(reply))

    def length(self) -> Op[int]:
        """How many positions the transcript has."""
        return (yield from self._read(())).length

    def originals(self, seqs: Sequence[int]) -> Op[list[Message]]:
        """Whole messages by position, without their attachments' bytes. A call that still runs is left out."""
        encoded = (yield from self._read(seqs)).fields
        messages = [decode_message(item, seq) for seq, item in zip(seqs, encoded, strict=True) if item]
        if capped := [index for index, message in enumerate(messages) if message.kind == Kind.CAPPED]:
            texts = (yield from self._read([f"o{messages[index].seq}" for index in capped])).fields
            for index, text in zip(capped, texts, strict=True):
                if text:
                    messages[index] = replace(messages[index], text=loads(text), kind="")
        return messages

    def with_data(self, messages: Sequence[Message]) -> Op[list[Message]]:
        """The messages, with their attachments' bytes. Those of a deleted session are left out."""
        key = f"{self.namespace}:{{{ids.escape(self.id)}}}:attachments"
        found: dict[str, bytes | None] = {}
        loaded = []
        for message in messages:
            attachments = []
            for each in map(described, message.attachments):
                if each.digest not in found:
                    # One at a time, so that no reply keeps Redis busy for long.
                    found[each.digest] = each.data or (yield (b"HGET", key, each.digest))
                if data := found[each.digest]:
                    attachments.append(Attachment(data, each.media_type, each.name))
            loaded.append(
                replace(message, attachments=tuple(attachments)) if message.attachments else message
            )
        return loaded

    def transcript(self) -> Op[list[Message]]:
        """Every message, read a page at a time."""
        length = yield from self.length()
        messages: list[Message] = []
        for first in range(0, length, PAGE):
            messages += yield from self.originals(range(first, min(first + PAGE, length)))
        return (yield from self.with_data(messages))

    def tool_output(self, execution_id: str) -> Op[str | None]:
        """One call's whole output, if the session has it."""
        if (seq := ids.result_seq(execution_id)) is None:
            return None
        found = yield from self.originals([seq])
        return found[0].text if found and found[0].execution_id == execution_id else None

    def context(self) -> Op[list[Message]]:
        """The messages that the next request would start from."""
        reply = yield from script("client/read_context", self.namespace, session=ids.escape(self.id))
        messages = StoredContext(**pairs(reply)).view().messages
        # A notice ends with its run, so the next request holds only those of a run that is still going.
        active = yield (b"LINDEX", f"{self.namespace}:{{{ids.escape(self.id)}}}:queue", 0)
        run_id = active.decode() if active else None
        current = [m for m in messages if m.kind != Kind.NOTICE or m.run_id == run_id]
        return (yield from self.with_data(current))

    def summaries(self) -> Op[list[str]]:
        """Every summary, oldest first."""
        count = (yield from self._read(())).summaries
        encoded = (yield from self._read([f"s{number}" for number in range(count)])).fields
        return [decode_message(item).text for item in encoded if item]

    def page(self, size: int, end: int | None = None) -> Op[TranscriptPage]:
        """The `size` positions before `end`, or the last ones. Capped outputs are left as they are."""
        counts = yield from self._read(())
        end = counts.length if end is None else min(end, counts.length)
        seqs = range(max(end - size, 0), end)
        encoded = (yield from self._read(seqs)).fields
        messages = [decode_message(item, seq) for seq, item in zip(seqs, encoded, strict=True) if item]
        summaries = yield from self._summaries_over(seqs, counts.summaries)
        return TranscriptPage(seqs, counts.length, messages, summaries)

    def _summaries_over(self, seqs: range, count: int) -> Op[list[Summary]]:
        """Each summary reaches further than the one before, so the first is found by halving."""
        low, high = 0, count
        while low < high:
            middle = (low + high) // 2
            if (yield from self._summary(middle))[1] < seqs.start:
                low = middle + 1
            else:
                high = middle
        found: list[Summary] = []
        first = (yield from self._summary(low - 1))[1] + 1 if low else 0
        while first < seqs.stop and low < count and len(found) < len(seqs):
            text, last = yield from self._summary(low)
            low += 1
            if last >= 0:
                found.append(Summary(low, text, range(min(first, last), last + 1)))
                first = last + 1
        return found

    def _summary(self, index: int) -> Op[tuple[str, int]]:
        """Its text, and the last position that it covers: -1 if it was stored without."""
        (item,) = (yield from self._read([f"s{index}"])).fields
        message = decode_message(item) if item else Message("system")
        return message.text, (message.extra or {}).get("covered", -1)

    def delete(self) -> Op[None]:
        """Cancel its unfinished runs, and remove all that it has."""
        yield from script("client/delete", self.namespace, session=ids.escape(self.id))
