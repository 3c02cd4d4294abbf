"""Ways to shorten a context that need no model, and that several strategies share."""

from dataclasses import replace

from celeriac.messages import Kind, Message
from celeriac_tasks.context import attachments, outputs
from celeriac_tasks.context.draft import Draft
from celeriac_tasks.context.meter import fair_share
from celeriac_tasks.context.turns import (
    SMALLEST_EXCERPT,
    Layout,
    Turn,
    can_cut,
    flat,
    last_reply,
    lay_out,
    least_size,
    opened,
)

_NOTE_TOKENS = 40
_WHOLE = frozenset({"", Kind.CAPPED, Kind.EXCERPT})
"""Kinds of message that are still worth cutting."""


def compress_read_results(draft: Draft, min_chars: int) -> None:
    """Once the model has replied to a result, replace its attachments, and text over `min_chars`, by its id."""

    def compress(message: Message) -> Message:
        if message.kind not in _WHOLE or len(message.text) <= min_chars or outputs.stays_whole(message):
            return outputs.with_first_attachments(message, 0)
        return outputs.compressed(message)

    read = max(last_reply(draft.messages), 0)
    messages = [compress(m) if m.role == "tool" else m for m in draft.messages[:read]]
    draft.rewrite(messages + draft.messages[read:], None)


def cut_long_messages(draft: Draft, layout: Layout, before: int) -> list[Message]:
    """The context, with attachments, long assistant text and results cut in the turns before `before`."""
    config = draft.setup.agent.context.compact
    cuts: dict[int, Message] = {}
    for message in flat(layout.turns[:before]):
        if message.attachments and not draft.is_request(message):
            cuts[id(message)] = outputs.with_first_attachments(message, 0)
        if message.kind not in _WHOLE:
            continue
        if message.role == "assistant":
            least, keep = config.min_text_chars, 300
        elif message.role == "tool" and not outputs.stays_whole(message):
            least, keep = config.min_tool_result_chars, 80
        else:
            continue
        if len(message.text) >= least:
            id_ = outputs.recall_id(message)
            text = outputs.excerpt(message.text, min(keep, least // 2), id_, recall=False)
            if len(text) < len(message.text):
                cuts[id(message)] = outputs.shortened(message, text, Kind.COMPACTED)
    return [cuts.get(id(message), message) for message in draft.messages]


def compact(draft: Draft) -> list[Message]:
    """The context, cut outside its recent turns. Those give way only if the window demands it."""
    layout = lay_out(draft)
    before = layout.recent_from(draft.setup.agent.context.preserve_recent_turns)
    messages = cut_long_messages(draft, layout, before)
    if draft.budget.fixed + draft.setup.meter.context(messages) > draft.budget.limit:
        return cut_long_messages(draft, layout, layout.open_from)
    return messages


def drop_oldest(draft: Draft, layout: Layout, before: int, aim: int, strategy: str) -> None:
    """Drop the turns before `before`, and more while the request is above `aim`.

    The session's first user message and this run's request stay, and a note counts what went.
    """
    budget, turns = draft.budget, layout.turns
    first = next((m for turn in turns for m in turn if m.role == "user"), None)
    if first and draft.total + _NOTE_TOKENS > budget.limit and can_cut(draft, first):
        turns, first = _with_room_beside(draft, layout, first)

    def stays(message: Message) -> bool:
        return message is first or draft.is_request(message)

    if draft.total + _NOTE_TOKENS > aim:
        staying = [*layout.standing, *filter(stays, flat(turns))]
        kept = budget.fixed + _NOTE_TOKENS + draft.size(staying)
        sizes = [draft.size(m for m in turn if not stays(m)) for turn in turns]
        newest = sum(sizes[layout.open_from :])
        if kept + newest > budget.limit:
            # It will be excerpted whatever goes, so it shares the room with the turns before it.
            least = sum(least_size(draft, m) for m in flat(turns[layout.open_from :]) if not stays(m))
            newest = max((budget.limit - kept) // 2, least)
        total = kept + newest + sum(sizes[before : layout.open_from])
        while before < layout.open_from and total > aim:
            total -= sizes[before]
            before += 1
    old = flat(turns[:before])
    if all(map(stays, old)):
        if turns is not layout.turns:
            cut = {message.seq: message for message in flat(turns) if message is first}
            draft.rewrite([cut.get(message.seq, message) for message in draft.messages], strategy)
        return
    replies = sum(message.role == "assistant" for message in old)
    count = draft.memory.dropped + max(replies, 1)
    draft.memory = replace(draft.memory, dropped=count)
    subject = "turn was" if count == 1 else "turns were"
    note = Message("system", f"[{count} earlier {subject} dropped to save room]", kind=Kind.DROPPED.value)
    left = [m if draft.is_request(m) else outputs.with_first_attachments(m, 0) for m in filter(stays, old)]
    messages = [*layout.standing, *left, note, *flat(turns[before:])]
    draft.rewrite(opened(messages, Kind.DROPPED), strategy)


def _with_room_beside(draft: Draft, layout: Layout, first: Message) -> tuple[list[Turn], Message | None]:
    """The turns and their first user message, which is cut if it would crowd out the newest turn."""
    requests = filter(draft.is_request, flat(layout.turns[: layout.open_from]))
    room = draft.budget.limit - draft.budget.fixed - _NOTE_TOKENS
    room -= draft.size([*layout.standing, *requests])
    room -= sum(least_size(draft, message) for message in flat(layout.turns[layout.open_from :]))
    if draft.size([first]) <= room * 3 // 4:
        return layout.turns, first
    if room // 2 < SMALLEST_EXCERPT:
        return layout.turns, None
    [[original]] = draft.restored([[first]])
    cut = _excerpted(draft, first, original, room // 2, shown=0)
    return [[cut if message is first else message for message in turn] for turn in layout.turns], cut


def excerpt_newest(draft: Draft) -> None:
    """Cut the newest turn's longest texts, results above all, until the request fits."""
    budget, meter = draft.budget, draft.setup.meter
    if any(message.attachments for message in draft.messages):
        spare = sum(max(meter.text(message.text) - SMALLEST_EXCERPT, 0) for message in _newest(draft))
        attachments.keep_within_window(draft, spare)
        if draft.total <= budget.limit:
            return
    newest = _newest(draft)
    sizes = [meter.text(message.text) for message in newest]
    rest = draft.total - sum(sizes)
    # Short of the limit, as the count is only an estimate and the next turn needs room too.
    room = max(budget.trigger - rest, (budget.limit - rest) * 3 // 4)
    share = max(fair_share(sizes, room), SMALLEST_EXCERPT)
    long = [message for message, size in zip(newest, sizes, strict=True) if size > share]
    whole = draft.originals(message for message in long if message.kind)
    cuts = {id(m): _excerpted(draft, m, whole.get(m.seq, m), share, len(m.attachments)) for m in long}
    draft.rewrite([cuts.get(id(message), message) for message in draft.messages], "excerpt")


def _newest(draft: Draft) -> list[Message]:
    layout = lay_out(draft)
    return [message for message in flat(layout.turns[layout.open_from :]) if can_cut(draft, message)]


def _excerpted(draft: Draft, message: Message, original: Message, tokens: int, shown: int) -> Message:
    """`message` with about `tokens` of the original's text, and its first `shown` attachments."""

    def make(keep: int) -> str:
        text = outputs.excerpt(original.text, keep, outputs.recall_id(message), recall=draft.setup.recall)
        return outputs.with_note(text, original, shown)

    keep = draft.setup.meter.longest(make, len(message.text), tokens)
    message = replace(message, attachments=message.attachments[:shown])
    return outputs.shortened(message, make(keep), Kind.EXCERPT, shown)
