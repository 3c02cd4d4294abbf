"""What a real service checks before it answers.

The count is not the runtime's own estimate: a test double that shared it could not catch it out.
"""

import base64
import json
import math
import re
from typing import Any

from celeriac.attachments.formats import PDF, count_pages, dimensions, media_type_of

_CJK = re.compile("[\u1100-\u11ff\u2e80-\u9fff\uac00-\ud7af\uf900-\ufaff\uff00-\uffef\U00020000-\U0003ffff]+")
_ROLES = ("system", "developer", "user", "assistant", "tool")
_PAGE_TOKENS = 1000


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
            total += sum(_media_tokens(part) for part in content if _is_media(part))
            content = "".join(part.get("text", "") for part in content)
        total += count_tokens(content)
        for call in message.get("tool_calls") or ():
            total += count_tokens(call["function"]["arguments"])
    return total


def _is_media(part: dict[str, Any]) -> bool:
    return part.get("type") in ("image_url", "file")


def _inline_data(part: dict[str, Any]) -> bytes | None:
    """The bytes of an image or file part. None for one that only refers to them."""
    url = part["image_url"]["url"] if part["type"] == "image_url" else part["file"].get("file_data", "")
    return base64.b64decode(url.partition(",")[2], validate=True) if url.startswith("data:") else None


def _media_tokens(part: dict[str, Any]) -> int:
    """A PDF counts by its pages, and an image by its tiles of 512 pixels once it is scaled down."""
    data = _inline_data(part)
    if part["type"] == "file":
        return _PAGE_TOKENS * (count_pages(data) if data else 1)
    sides = (data and dimensions(data)) or (1024, 1024)
    scale = min(1, 2048 / max(sides), 768 / min(sides))
    return 85 + 170 * math.prod(math.ceil(round(side * scale, 3) / 512) for side in sides)


def _media_fault(message: dict[str, Any]) -> str | None:
    content = message.get("content")
    for part in filter(_is_media, content if isinstance(content, list) else ()):
        if message["role"] != "user":
            return f"a part of type {part['type']} is allowed only in a user message"
        if (data := _inline_data(part)) is None:
            continue
        found, is_file = media_type_of(data), part["type"] == "file"
        if not found or (found == PDF) != is_file:
            return f"the data of a part of type {part['type']} is not {'a PDF' if is_file else 'an image'}"
    return None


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
        if fault := _media_fault(message):
            return f"{where}: {fault}"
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
