"""Rewrites Responses items, and Anthropic's and LangChain's messages, in OpenAI's chat format.

Each entry is recognized by itself, so a history may mix them. `reading` checks the values afterwards.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from celeriac._support.bounds import MAX_CALLS_PER_TURN
from celeriac.errors import InputError
from celeriac.history import parts
from celeriac.history.base import IMPORTED, OWN_KEY, Entry, Refused, list_at, object_at, plain

_LANGCHAIN_ROLES = {"human": "user", "ai": "assistant"} | {
    role: role for role in ("system", "tool", "function")
}
# Keys that hold content which would be lost, and whose they are.
_UNREAD_KEYS = {
    "parts": "Gemini's, Pydantic AI's or the Vercel AI SDK's",
    "toolInvocations": "the Vercel AI SDK's",
    "experimental_attachments": "the Vercel AI SDK's",
    "toolCalls": "a JavaScript SDK's",
    "attachments": "the Assistants API's or a chat application's",
    "files": "a chat application's",
}
_CALL_BLOCKS = ("tool_use", "tool_call", "function_call")
_THOUGHT_BLOCKS = ("thinking", "redacted_thinking", "reasoning")
_BLOCKS = (*_CALL_BLOCKS, *_THOUGHT_BLOCKS, "tool_result")


def as_chat(history: Sequence[Any]) -> Iterator[tuple[int, Entry]]:
    """Chat messages, each with the index of the entry that it begins in. Raises `InputError`."""
    reply: tuple[int, Entry] | None = None
    for index, written in enumerate(history):
        try:
            entry = _as_object(written)
            for message in _translate(entry):
                # The Responses API lists the reasoning, the text and each call of one reply apart.
                if reply and _continues(reply[1], entry, message):
                    reply = reply[0], _joined(reply[1], message)
                    continue
                if reply:
                    yield reply
                reply = (index, message) if message.get("role") == "assistant" else None
                if not reply:
                    yield index, message
        except Refused as refusal:
            raise InputError(f"history[{index}]: {refusal}") from None
    if reply:
        yield reply


def _as_object(written: Any) -> Entry:
    entry = plain(written)
    if isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[0], str):
        return {"role": entry[0], "content": entry[1]}  # LangChain's shorthand.
    if not isinstance(entry, Mapping):
        raise Refused(f"a message must be an object with role and content, not {type(entry).__name__}")
    return entry


def _translate(entry: Entry) -> list[Entry]:
    kind = entry.get("type")
    if entry.get("role") is None and isinstance(kind, str) and kind != "message":
        entry = _from_langchain(entry, kind) or _from_responses(entry, kind)
    if "from" in entry and "value" in entry and "role" not in entry:
        raise Refused("this is ShareGPT's format, which is not read. Convert it to OpenAI's chat format")
    for key, owner in _UNREAD_KEYS.items():
        if entry.get(key) and not _repeats_content(entry, key):
            raise Refused(
                f"{key} is from {owner} format, which is not read. Convert it to OpenAI's chat format"
            )
    return _from_blocks(entry) if isinstance(entry.get("content"), list | tuple) else [entry]


def _repeats_content(entry: Entry, key: str) -> bool:
    return bool(entry[key] == [{"type": "text", "text": entry.get("content")}])


def _call(id_: Any, name: Any, arguments: Any) -> Entry:
    return {"id": id_, "function": {"name": name, "arguments": arguments}}


def _thought(block: Entry) -> Entry:
    """A block of reasoning. What only its provider can read is kept for exports, and never sent."""
    pieces = [*list_at(block, "summary"), *list_at(block, "content")]
    texts = [
        block.get("thinking"),
        block.get("reasoning"),
        block.get("text"),
        *(each.get("text") for each in pieces),
    ]
    sealed = {key: block[key] for key in ("signature", "data", "encrypted_content") if block.get(key)}
    text = "\n\n".join(str(text) for text in texts if text)
    return {"text": text, "provenance": IMPORTED, "extra": sealed or None}


def _thoughts(message: Entry) -> list[Entry]:
    return list_at(object_at(message, OWN_KEY), "reasoning")


def _from_responses(item: Entry, kind: str) -> Entry:
    if kind == "function_call":
        call = _call(item.get("call_id"), item.get("name"), item.get("arguments"))
        return {"role": "assistant", "content": None, "tool_calls": [call]}
    if kind == "function_call_output":
        return {"role": "tool", "tool_call_id": item.get("call_id"), "content": item.get("output")}
    if kind == "reasoning":
        return {"role": "assistant", "content": None, OWN_KEY: {"reasoning": [_thought(item)]}}
    raise Refused(
        f"it has no role, and its type {kind[:80]!r} cannot be kept. Of the Responses API's items, only "
        "message, reasoning, function_call and function_call_output can"
    )


def _continues(reply: Entry, entry: Entry, message: Entry) -> bool:
    if message.get("role") != "assistant":
        return False
    is_item = entry.get("type") in ("function_call", "reasoning", "message")
    only_thought = reply.get("content") is None and _thoughts(reply)
    return bool(entry.get("type") == "function_call" or (is_item and reply.get("tool_calls")) or only_thought)


def _joined(first: Entry, second: Entry) -> Entry:
    content = [*parts.listed(first.get("content")), *parts.listed(second.get("content"))]
    thoughts = [*_thoughts(first), *_thoughts(second)]
    calls = [*list_at(first, "tool_calls"), *list_at(second, "tool_calls")]
    if max(len(calls), len(thoughts), len(content)) > MAX_CALLS_PER_TURN:
        raise Refused(f"one reply has more calls or parts than the limit of {MAX_CALLS_PER_TURN:,}")
    return {
        **first,
        **second,
        "content": content or None,
        "tool_calls": calls,
        OWN_KEY: {**object_at(first, OWN_KEY), **object_at(second, OWN_KEY), "reasoning": thoughts},
    }


def _from_langchain(entry: Entry, kind: str) -> Entry | None:
    """A message as `model_dump`, `messages_to_dict` or `dumpd` writes it. None for anything else."""
    fields = object_at(entry, "data") or object_at(entry, "kwargs") or entry
    if kind == "constructor" and isinstance(path := entry.get("id"), list) and path:
        kind = str(path[-1])
    kind = kind.removesuffix("Chunk").removesuffix("Message").lower()
    if not (role := fields.get("role") if kind == "chat" else _LANGCHAIN_ROLES.get(kind)):
        if "lc" in entry or "additional_kwargs" in fields:
            raise Refused(f"LangChain's message of type {kind[:80]!r} cannot be kept")
        return None
    written = [*list_at(fields, "tool_calls"), *list_at(fields, "invalid_tool_calls")]
    calls = [
        each if "function" in each else _call(*map(each.get, ("id", "name", "args"))) for each in written
    ]
    more = object_at(fields, "additional_kwargs")
    message = {**more, **fields, "role": role, "tool_calls": calls or more.get("tool_calls")}
    if calls:
        message.pop("function_call", None)  # Some integrations give a call in both ways.
    return {**message, "is_error": role == "tool" and fields.get("status") == "error"}


def _from_blocks(entry: Entry) -> list[Entry]:
    """Takes calls, results and reasoning out of the content, where Anthropic and LangChain list them."""
    blocks = parts.listed(entry["content"])
    rest = [block for block in blocks if block.get("type") not in _BLOCKS]
    if len(rest) == len(blocks):
        return [entry]
    calls, thoughts = list_at(entry, "tool_calls"), _thoughts(entry)
    listed = [call.get("id") for call in calls]
    results: list[Entry] = []
    for block in blocks:
        kind, id_ = block.get("type"), block.get("call_id") or block.get("id")
        if kind == "tool_result":
            answer = {"content": block.get("content"), "is_error": block.get("is_error")}
            results.append({"role": "tool", "tool_call_id": block.get("tool_use_id"), **answer})
        elif kind in _THOUGHT_BLOCKS:
            thoughts.append(_thought(block))
        elif kind in _CALL_BLOCKS and id_ not in listed:
            arguments = block.get("input", block.get("args", block.get("arguments")))
            calls.append(_call(id_, block.get("name"), arguments))
    own = {**object_at(entry, OWN_KEY), "reasoning": thoughts}
    message = {**entry, "content": rest, "tool_calls": calls, OWN_KEY: own}
    return [*results, message] if rest or calls or thoughts else results
