"""Divides a context into the parts that are kept or dropped as one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from celeriac.messages import Kind, Message
from celeriac_tasks.context.draft import Draft
from celeriac_tasks.context.outputs import with_first_attachments

Turn = list[Message]

SYNTHETIC = frozenset({Kind.SUMMARY, Kind.DROPPED})
"""Kinds of message that stand in for others, and are written anew by each compaction."""
SMALLEST_EXCERPT = 64
"""Tokens."""


@dataclass(frozen=True, slots=True)
class Layout:
    """A context without its synthetic messages."""

    standing: list[Message]
    """The system prompt of an imported history, which is kept like instructions."""
    turns: list[Turn]
    open_from: int
    """Turns from here on must be sent: they hold unread results, or await their reply."""

    def recent_from(self, count: int) -> int:
        """Where the last `count` turns begin. User messages that still await a reply come on top."""
        index = len(self.turns)
        while index and count > 0:
            index -= 1
            count -= any(message.role == "assistant" for message in self.turns[index])
        return min(index, self.open_from)


def flat(turns: Iterable[Sequence[Message]]) -> list[Message]:
    """The messages of `turns`, in order."""
    return [message for turn in turns for message in turn]


def last_reply(messages: Sequence[Message]) -> int:
    """The index of the model's last message, or -1. It has read nothing after that."""
    for index in range(len(messages) - 1, -1, -1):
        if messages[index].role == "assistant" and messages[index].kind != Kind.SUMMARY:
            return index
    return -1


def split_turns(messages: Iterable[Message]) -> list[Turn]:
    """A request whose run ended without a reply is a turn of its own, so it can leave like any other."""
    turns: list[Turn] = []
    answered, asked_by = True, ""
    for message in messages:
        follows = message.role == "tool" or message.kind == Kind.NOTICE
        another_run = message.role == "user" and message.run_id != asked_by
        if not turns or (not follows and (answered or another_run)):
            turns.append([])
            answered = False
        if message.role == "user":
            asked_by = message.run_id
        answered = answered or message.role == "assistant"
        turns[-1].append(message)
    return turns


def lay_out(draft: Draft) -> Layout:
    """Divide the draft's messages. An imported system prompt stands apart unless it takes half the room."""
    messages = [message for message in draft.messages if message.kind not in SYNTHETIC]
    lead = 0
    while lead < len(messages) and messages[lead].role == "system" and messages[lead].seq == lead:
        lead += 1
    if lead:
        left = draft.budget.limit - draft.budget.fixed - draft.size(filter(draft.is_request, messages))
        if draft.memory.covered >= lead:
            # The summary has passed the prompt by, so making way for a long request would lose it for good.
            left = draft.budget.room
        if draft.size(messages[:lead]) > min(draft.budget.room, left) // 2:
            lead = 0
    turns = split_turns(messages[lead:])
    return Layout(messages[:lead], turns, _open_from(draft, turns))


def _open_from(draft: Draft, turns: list[Turn]) -> int:
    answered = len(turns)
    while answered and last_reply(turns[answered - 1]) < 0:
        answered -= 1
    asked = answered
    while asked < len(turns) and not any(map(draft.is_request, turns[asked])):
        asked += 1
    if not answered:
        return asked
    newest = turns[answered - 1]
    if not any(m.role == "tool" or m.kind == Kind.NOTICE for m in newest[last_reply(newest) :]):
        return asked
    if asked < len(turns) and not any(map(draft.is_request, flat(turns[:answered]))):
        # An earlier run left these results unread. If no excerpt of them fits, every later run would fail.
        least = draft.budget.fixed + sum(least_size(draft, m) for m in flat(turns[answered - 1 :]))
        if least > draft.budget.limit:
            return asked
    return answered - 1


def can_cut(draft: Draft, message: Message) -> bool:
    """Whether `message` may become an excerpt: its original is stored, and it is no request or notice."""
    return message.seq is not None and message.kind != Kind.NOTICE and not draft.is_request(message)


def least_size(draft: Draft, message: Message) -> int:
    """The size of `message` once its text is cut to the smallest excerpt, and its attachments are a note."""
    if not can_cut(draft, message):
        return draft.size([message])
    message = with_first_attachments(message, 0)
    return draft.size([message]) - max(draft.setup.meter.text(message.text) - SMALLEST_EXCERPT, 0)


def opened(messages: list[Message], kind: Kind) -> list[Message]:
    """Most providers refuse a conversation that the assistant begins."""
    first = next((i for i, message in enumerate(messages) if message.role != "system"), None)
    if first is None or messages[first].role == "user":
        return messages
    opening = Message("user", "[Conversation continues]", kind=kind.value)
    return [*messages[:first], opening, *messages[first:]]
