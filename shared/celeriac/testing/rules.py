"""What a real service checks before it answers.

The count is not the runtime's own estimate: a test double that shared it could not catch it out.
"""

import json
import math
import re
from typing import Any

_CJK = re.compile("[\u1100-\u11ff\u2e80-\u9fff\uac00-\ud7af\uf900-\ufaff\uff00-\uffef\U00020000-\U0003ffff]+")
_ROLES = ("system", "developer", "user", "assistant", "tool")


def count_tokens(text: str) -> int:
    """Four characters a token, but one for each Chinese, Japanese or Korean character."""
    narrow = len(text) if text.isascii() else len(_CJK.sub("", text))
    return math.ceil(narrow / 4) + len(text) - narrow


def request_tokens(body: dict[str, Any]) -> int:
    tools = body.get("tools")
    total = count_tokens(json.dumps(tools, ensure_ascii=False, separators=(",", ":"))) if tools else 0
    for message in body["messages"]:
        content = message.get("content") or ""
        if not isinstance(content, str):
            content = "".join(part.get("text", "") for part in content)
        total += count_tokens(content)
        for call in message.get("tool_calls") or ():
            total += count_tokens(call["function"]["arguments"])
    return total


def find_fault(messages: list[dict[str, Any]]) -> str | None:
    """Why these messages are not a valid conversation, if they are not."""
    if not messages:
        return "messages must not be empty"
    seen: set[str] = set()
    unanswered: set[str] = set()
    for position, message in enumerate(messages):
        where = f"messages[{position}]"
        if message["role"] not in _ROLES:
            return f"{where} has the unknown role {message['role']!r}"
        if message["role"] == "tool":
            if (answered := message.get("tool_call_id")) not in unanswered:
                return f"{where} is a result for {answered!r}, but no such tool call waits for one"
            unanswered.remove(answered)
            continue
        if unanswered:
            return f"{where} follows tool calls that have no result: {sorted(unanswered)}"
        for call in message.get("tool_calls") or ():
            if not call.get("id") or call["id"] in seen:
                return f"{where} has an empty or duplicate tool call id: {call.get('id')!r}"
            if not _is_json_object(call["function"]["arguments"]):
                return f"{where}: the arguments of {call['id']!r} are not a valid JSON object"
            seen.add(call["id"])
            unanswered.add(call["id"])
    return f"The last tool calls have no result: {sorted(unanswered)}" if unanswered else None


def _is_json_object(text: Any) -> bool:
    try:
        return isinstance(json.loads(text), dict)
    except (TypeError, ValueError):
        return False
