"""Takes attachments out of a context that has too many for one request, or for the window."""

from celeriac.attachments.limits import MAX_PER_REQUEST, MAX_REQUEST_BYTES
from celeriac.attachments.stored import described
from celeriac_tasks.context import outputs
from celeriac_tasks.context.draft import Draft
from celeriac_tasks.context.turns import last_reply

_STRATEGY = "attachments"


def keep_within_request(draft: Draft) -> None:
    """Providers refuse a request by its bytes and its number of images, however few tokens it has."""
    sizes = [described(each).size for message in draft.messages for each in message.attachments]
    if len(sizes) <= MAX_PER_REQUEST and sum(sizes) <= MAX_REQUEST_BYTES:
        return
    messages = list(draft.messages)
    needed, old = _by_need(draft)
    count = size = 0
    # Old ones get only half, so that the start of the request, which providers cache, seldom changes.
    for indexes, share in ((needed, 1), (old, 0.5)):
        for index in indexes:
            kept = 0
            for attachment in map(described, messages[index].attachments):
                if count + 1 > MAX_PER_REQUEST * share or size + attachment.size > MAX_REQUEST_BYTES * share:
                    break
                kept, count, size = kept + 1, count + 1, size + attachment.size
            messages[index] = outputs.with_first_attachments(messages[index], kept)
    draft.rewrite(messages, _STRATEGY)


def keep_within_window(draft: Draft, spare: int) -> None:
    """Take out the least needed until the request would fit with `spare` tokens of text cut.

    Those of the run's own request stay, as its text does.
    """
    messages = list(draft.messages)
    needed, old = _by_need(draft)
    excess = draft.total - draft.budget.limit
    for index in reversed([*needed, *old]):
        message = original = messages[index]
        # Text that the model has yet to read gives way only to attachments that it has yet to see.
        allowed = spare if index in needed else 0
        while excess > allowed and message.attachments and not draft.is_request(message):
            shorter = outputs.with_first_attachments(original, len(message.attachments) - 1)
            excess -= draft.size([message]) - draft.size([shorter])
            message = shorter
        messages[index] = message
    draft.rewrite(messages, _STRATEGY)


def size_without(draft: Draft) -> int:
    """The request's size with notes for its attachments. Only the server knows if it takes them, and as what."""
    return draft.budget.fixed + draft.size(outputs.with_first_attachments(m, 0) for m in draft.messages)


def _by_need(draft: Draft) -> tuple[list[int], list[int]]:
    """The messages with attachments, by index and most needed first: unread ones and requests, and the rest."""
    messages, read = draft.messages, last_reply(draft.messages)
    newest_first = [index for index in reversed(range(len(messages))) if messages[index].attachments]
    requests = [index for index in newest_first if draft.is_request(messages[index])]
    others = [index for index in newest_first if index not in requests]
    unread = [index for index in (*requests, *reversed(others)) if index > read]
    needed = unread + [index for index in requests if index <= read]
    return needed, [index for index in others if index <= read]
