"""Keeps what the user wrote in the turns that left the context, word for word."""

import re
from collections.abc import Iterable, Sequence

from celeriac.messages import Message
from celeriac_tasks.context.draft import Draft
from celeriac_tasks.context.meter import Meter

_HEADING = "\n\nThe user's earlier messages, oldest first. Their rules hold unless later changed:"
_FRAME = "\n<user>{}</user>"
_MAX_TOKENS = 8000
_LEAST_EXCERPT = 32
_RULE = re.compile(
    r"\b(never|always|must|do not|don['\u2019]t|avoid|from now on|remember|make sure|prefer)\b", re.IGNORECASE
)


def allowance(room: int) -> int:
    """The most that quotes take: a fifth of the room, and no more than is cheap to read with each turn."""
    return min(room // 5, _MAX_TOKENS)


def extended(draft: Draft, leaving: Iterable[Message]) -> tuple[str, ...]:
    """The quotes to remember, oldest first, once the messages `leaving` are gone."""
    meter, tokens = draft.setup.meter, allowance(draft.budget.room)
    written = (m.text for m in leaving if m.role == "user" and m.text.strip() and not draft.is_request(m))
    texts = [*draft.memory.quotes, *written]
    if not texts:
        return ()
    tokens -= meter.text(_HEADING)
    first = texts[0]
    if meter.text(_FRAME.format(first)) > tokens >= 2 * _LEAST_EXCERPT:
        first = meter.clip(first, tokens // 2)
    # What was said twice counts where it was said last, as it may undo something in between.
    later = dict.fromkeys(text for text in reversed(texts) if text != texts[0] and text != first)
    return tuple(_chosen(meter, [first, *reversed(later)], tokens))


def shown(meter: Meter, quotes: Sequence[str], visible: Iterable[Message], tokens: int) -> str:
    """The text that follows the summary, within `tokens`. It leaves out what `visible` holds."""
    present = {message.text for message in visible if message.role == "user"}
    missing = [text for text in quotes if text not in present]
    chosen = _chosen(meter, missing, tokens - meter.text(_HEADING))
    return _HEADING + "".join(map(_FRAME.format, chosen)) if chosen else ""


def _chosen(meter: Meter, texts: Sequence[str], tokens: int) -> list[str]:
    """Those that fit: the first, then in up to half of the rest those that read as rules, then the newest."""
    sizes = [meter.text(_FRAME.format(text)) for text in texts]
    if sum(sizes) <= tokens:
        return list(texts)
    kept: set[int] = set()

    def keep(indexes: Iterable[int], room: int) -> int:
        spent = 0
        for index in indexes:
            if index not in kept and spent + sizes[index] <= room:
                kept.add(index)
                spent += sizes[index]
        return spent

    newest = range(len(texts))[::-1]
    tokens -= keep(newest[-1:], tokens)
    rules = sorted((index for index in newest if _RULE.search(texts[index])), key=sizes.__getitem__)
    tokens -= keep(rules, tokens // 2)
    keep(newest, tokens)
    return [texts[index] for index in sorted(kept)]
