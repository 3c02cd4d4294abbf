"""Shortened forms of messages. Each names the id under which the original can be read."""

from dataclasses import replace

from celeriac._support.excerpts import head_and_tail, split_room
from celeriac.attachments.stored import label
from celeriac.messages import Kind, Message

DELEGATION_TOOL = "delegate_to_agent"
READ_TOOL = "get_tool_response"
SEARCH_TOOL = "search_history"
MESSAGE_ID = "message:"
ATTACHMENT_MARK = "#"
"""After an id, with a number: the message's attachments from that one on."""

SHORTENED = frozenset({Kind.ARCHIVED, Kind.COMPRESSED, Kind.COMPACTED, Kind.EXCERPT, Kind.CUSTOM})
"""Kinds of message whose text context management has cut."""
_CAPPED_AT = "capped_at"


def recall_id(message: Message) -> str:
    """The id under which `get_tool_response` finds the original of `message`."""
    return message.execution_id if message.role == "tool" else f"{MESSAGE_ID}{message.seq}"


def cap_output(text: str, limit: int, execution_id: str) -> str:
    """Head, marker and tail of `text`, together within `limit` characters."""
    if len(text) <= limit:
        return text
    marker = f"\n[truncated: {len(text)} chars in all; executionId:'{execution_id}']\n"
    return head_and_tail(text, limit, marker if len(marker) < limit else "[truncated]")


def excerpt(text: str, keep: int, id_: str, *, recall: bool) -> str:
    """`keep` characters of `text`, around a marker that says how to read the rest."""
    if len(text) <= keep:
        return text
    where = f"executionId:'{id_}'"
    if recall:
        where = f"read on with {READ_TOOL}(execution_id='{id_}', offset={split_room(keep)[0]})"
    marker = f"\n[truncated {len(text) - keep} chars; {where}]\n"
    return head_and_tail(text, keep + len(marker), marker)


def with_note(text: str, message: Message, shown: int = 0) -> str:
    """`text`, and a line that stands for the attachments of `message` after the first `shown`."""
    if not (rest := message.attachments[shown:]):
        return text
    what = label(rest[0]) + (f" and {len(rest) - 1} more" if rest[1:] else "")
    where = f"; executionId:'{recall_id(message)}{ATTACHMENT_MARK}{shown + 1}'"
    note = f"[attached, not shown: {what}{'' if message.seq is None else where}]"
    return f"{text}\n{note}" if text else note


def with_first_attachments(message: Message, count: int) -> Message:
    """`message` with a note in place of all but its first `count` attachments."""
    if count >= len(message.attachments):
        return message
    return shortened(message, message.text, Kind.EXCERPT, count)


def shortened(message: Message, text: str, kind: Kind, attachments: int = 0) -> Message:
    """`message` with a shorter text, and a note in place of all but that many `attachments`.

    A capped result keeps a note of its cap, for `as_first_seen`.
    """
    extra = message.extra
    if message.kind == Kind.CAPPED:
        extra = {**(extra or {}), _CAPPED_AT: len(message.text)}
    text, kept = with_note(text, message, attachments), message.attachments[:attachments]
    return replace(message, text=text, kind=kind.value, extra=extra, attachments=kept)


def as_first_seen(message: Message, original: Message) -> Message:
    """Undo `shortened`. The cap stays: it keeps an output from the summary model as from the agent's."""
    if cap := (message.extra or {}).get(_CAPPED_AT):
        return replace(original, text=cap_output(original.text, cap, original.execution_id))
    return original


def stays_whole(result: Message) -> bool:
    """Errors and delegated runs' answers are spared by `compact` and `compress_tool_results`."""
    return result.is_error or result.name == DELEGATION_TOOL


def archived(result: Message) -> Message:
    """The marker for a result that a summary covers."""
    return shortened(result, f"SUMMARIZED executionId:'{result.execution_id}'", Kind.ARCHIVED)


def compressed(result: Message) -> Message:
    """The marker for a result that the model has read."""
    text = f"[compressed: {len(result.text)} chars, already read; executionId:'{result.execution_id}']"
    return shortened(result, text, Kind.COMPRESSED)
