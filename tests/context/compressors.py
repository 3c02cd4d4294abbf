"""Functions for the `custom` strategy."""

from dataclasses import replace

from celeriac import Message

SIZES = []


def last_turns(messages, estimated_tokens):
    starts = [i for i, message in enumerate(messages) if message.role == "assistant"]
    return messages[starts[-2] :] if len(starts) > 2 else messages


async def last_turns_async(messages, estimated_tokens):
    SIZES.append(estimated_tokens)
    return last_turns(messages, estimated_tokens)


def short_texts(messages, estimated_tokens):
    return [replace(message, text=message.text[:5]) for message in messages]


def rebuilt(messages, estimated_tokens):
    return [replace(message, seq=None) for message in short_texts(messages, 0)]


def nothing(messages, estimated_tokens):
    return []


def no_results(messages, estimated_tokens):
    return [message for message in messages if message.role != "tool"]


def no_calls(messages, estimated_tokens):
    return [message for message in messages if not message.tool_calls]


def forgets_to_return(messages, estimated_tokens):
    messages.clear()


def dicts(messages, estimated_tokens):
    return [{"role": "user", "content": "hi"}]


def no_text(messages, estimated_tokens):
    return [Message("user", None)]


def raises(messages, estimated_tokens):
    raise KeyError("oops")
