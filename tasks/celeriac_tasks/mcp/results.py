"""Turns the result of an MCP call into what a model gets."""

import base64
import json
from contextlib import suppress
from typing import Any

from celeriac.attachments import Attachment
from celeriac.attachments.formats import media_type_of
from celeriac.tools.rendering import Output, binary_note, render_result


def read_result(result: Any) -> Output:
    """Its text, its images and PDFs, and its structured content unless the text already says that."""
    parts = [_read_block(block) for block in result.content]
    texts = [part for part in parts if isinstance(part, str)]
    structured = result.structured_content
    if structured is not None and not _is_repeated(structured, texts):
        texts.append(render_result(structured))
    return Output("\n".join(texts), tuple(part for part in parts if isinstance(part, Attachment)))


def _read_block(block: Any) -> str | Attachment:
    item = block.resource if block.type == "resource" else block
    if isinstance(text := getattr(item, "text", None), str):
        return text
    details = (getattr(item, key, None) for key in ("name", "uri", "mime_type"))
    about = " ".join(str(detail) for detail in details if detail)
    if block.type == "resource_link":
        return f"[link: {about}]"
    try:
        data = base64.b64decode(item.blob if block.type == "resource" else item.data)
    except ValueError:
        return f"[{block.type} {about} left out: its data is not valid base64]"
    # Servers mislabel images, and providers refuse those, so the bytes decide.
    if media_type := media_type_of(data):
        return Attachment(data, media_type, str(getattr(item, "uri", "")).rpartition("/")[2])
    if (item.mime_type or "").startswith(("text/", "application/json")):
        return data.decode(errors="backslashreplace")
    return binary_note(len(data), f"{block.type} {about}".strip())


def _is_repeated(structured: Any, texts: list[str]) -> bool:
    """Servers often send the same data both ways, with what is no object wrapped in one key."""
    forms = [structured]
    if isinstance(structured, dict) and structured.keys() in ({"result"}, {"content"}):
        forms += structured.values()
    for form in forms:
        if any(_says(text, form) for text in texts):
            return True
        # A list may come as one block for each item.
        if isinstance(form, list) and texts and len(form) == len(texts) and all(map(_says, texts, form)):
            return True
    return False


def _says(text: str, data: Any) -> bool:
    with suppress(ValueError, RecursionError):
        return bool(text == data or json.loads(text) == data)
    return False
