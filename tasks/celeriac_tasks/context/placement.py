"""Builds the context that follows a summarization."""

from collections.abc import Sequence
from dataclasses import replace

from celeriac.messages import Kind, Message, ToolCall, result_of
from celeriac_tasks.context import ledger, outputs, quotes
from celeriac_tasks.context.draft import Draft
from celeriac_tasks.context.turns import Layout, Turn, flat, last_reply, least_size, opened

_HEADING = "Summary of the earlier conversation:\n"
_RECALL = f"\n\nOriginals: find them with {outputs.SEARCH_TOOL}, read them with {outputs.READ_TOOL}."
_LEAST_SUMMARY = 8


def summary_messages(draft: Draft, text: str) -> list[Message]:
    """A summary as the model gets it: one system message, or a call and its result."""
    config = draft.setup.agent.context.summary
    default = "tool_pair" if draft.setup.has_tools else "system"
    if (config.placement or default) == "system":
        return [Message("system", _HEADING + text, kind=Kind.SUMMARY.value)]
    call = ToolCall("summary_0", config.label, execution_id="summary")
    return [
        Message("assistant", tool_calls=(call,), kind=Kind.SUMMARY.value),
        replace(result_of(call, text), kind=Kind.SUMMARY.value),
    ]


def frame_size(draft: Draft) -> int:
    """What a summary takes beyond its text, at most."""
    hint = _RECALL if draft.setup.recall else ""
    return draft.size(opened([*summary_messages(draft, hint), Message("assistant")], Kind.SUMMARY))


def rebuilt(draft: Draft, layout: Layout, cut: int) -> list[Message]:
    """The turns from `cut` on, after the summary in memory and as many old turns as fit the target.

    The user's messages among the old turns are noted in the draft's memory.
    """
    budget, meter = draft.budget, draft.setup.meter
    old = layout.turns[:cut]
    recent = flat(layout.turns[cut:])
    requests = [message for message in flat(old) if draft.is_request(message)]
    bare = _arranged(layout, requests, summary_messages(draft, ""), recent)
    needed = budget.fixed + draft.size(bare)
    text = _summary_text(draft, requests + recent, needed)
    draft.memory = replace(draft.memory, quotes=quotes.extended(draft, flat(old)))
    spare = _spare(draft, needed + meter.text(text)) if text else 0
    if draft.setup.recall and spare >= meter.text(_RECALL):
        text, spare = text + _RECALL, spare - meter.text(_RECALL)
    quoted = quotes.shown(meter, draft.memory.quotes, (), spare)

    left = budget.target - budget.fixed - draft.size(layout.standing + requests + recent)
    left -= frame_size(draft) + meter.text(text + quoted)
    kept: list[Turn] = []
    for turn in reversed(old):
        short = [_short_form(draft, message) for message in turn if message.kind != Kind.NOTICE]
        left -= draft.size(message for message in short if not draft.is_request(message))
        # Without a seq, a message could not be told from one that still needs summarizing.
        if left < 0 or any(message.seq is None for message in short):
            break
        kept.append(short)
    gone = flat(old[: cut - len(kept)])
    before = [*filter(draft.is_request, gone), *flat(reversed(kept))]
    text += quotes.shown(meter, draft.memory.quotes, before, spare)
    return _arranged(layout, before, summary_messages(draft, text) if text else [], recent)


def _spare(draft: Draft, needed: int) -> int:
    """What can be added to `needed` tokens without crossing the trigger, or the limit if that is crossed."""
    budget = draft.budget
    if needed > budget.limit:
        # The newest results will be excerpted whatever is added, so they give up a little more.
        results = sum(draft.size([m]) - least_size(draft, m) for m in _newest_results(draft))
        return min(budget.limit + results - needed, budget.room) // 4
    return (budget.trigger if needed <= budget.trigger else budget.limit) - needed


def _newest_results(draft: Draft) -> list[Message]:
    return [m for m in draft.messages[last_reply(draft.messages) + 1 :] if m.role == "tool"]


def _arranged(
    layout: Layout, old: list[Message], block: list[Message], recent: list[Message]
) -> list[Message]:
    # Many chat templates take a system message only at the start.
    head = block + old if len(block) == 1 else old + block
    return opened([*layout.standing, *head, *recent], Kind.SUMMARY)


def _summary_text(draft: Draft, kept: Sequence[Message], needed: int) -> str:
    """The summary and ledger, as far as they fit beside the `needed` tokens."""
    budget, meter = draft.budget, draft.setup.meter
    summary = draft.memory.summary
    if not summary:
        return ""
    room = budget.limit - needed
    if room < meter.text(summary) + ledger.allowance(budget.room):
        # The newest results will be excerpted, or nearly: they share what there is with the summary.
        spare = draft.size(kept) - sum(least_size(draft, message) for message in kept)
        shared = (room + spare) // 2 if room < meter.text(summary) else 0
        room = max(room, shared)
        summary = meter.clip(summary, room) if room >= _LEAST_SUMMARY else ""
    if not summary or not draft.setup.agent.context.identifier_ledger:
        return summary
    tokens = min(ledger.allowance(budget.room), room - meter.text(summary))
    if (under_trigger := budget.trigger - needed - meter.text(summary)) >= 0:
        tokens = min(tokens, under_trigger)
    return summary + ledger.shown(meter, draft.memory.ledger, kept, tokens)


def _short_form(draft: Draft, message: Message) -> Message:
    if message.role == "tool" and message.kind != Kind.ARCHIVED:
        return outputs.archived(message)
    if message.attachments and not draft.is_request(message):
        return outputs.with_first_attachments(message, 0)
    return replace(message, reasoning=()) if message.reasoning else message
