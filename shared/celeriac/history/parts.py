"""Reads the parts of a message's content: text, and images and PDFs as each API writes them."""

import base64
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote_to_bytes

from celeriac.attachments import Attachment
from celeriac.attachments.limits import MAX_BYTES
from celeriac.attachments.stored import StoredAttachment, checked
from celeriac.errors import InputError
from celeriac.history.base import OWN_KEY, Entry, Refused, object_at, plain

_TEXT_KEYS = {
    "text": "text",
    "input_text": "text",
    "output_text": "text",
    "text-plain": "text",
    "refusal": "refusal",
}
_MEDIA = ("image_url", "file", "input_image", "input_file", "image", "document")
_DATA_KEYS = ("file_data", "data", "base64", "url", "image_url", "file_url", "image")
_BEDROCK_KEYS = {"toolUse", "toolResult", "image", "document", "video", "reasoningContent", "cachePoint"}
_OTHER_FORMATS = {
    "tool-call": "the Vercel AI SDK's",
    "tool-result": "the Vercel AI SDK's",
    "server_tool_use": "Anthropic's",
    "web_search_tool_result": "Anthropic's",
    "mcp_tool_use": "Anthropic's",
    "search_result": "Anthropic's",
}


def listed(content: Any) -> list[Entry]:
    """A message's content as a list of parts."""
    if content is None:
        return []
    if not isinstance(content, str | list | tuple):
        raise Refused(f"content must be text or a list of parts, not {type(content).__name__}")
    found = []
    for part in map(plain, [content] if isinstance(content, str) else content):
        if not isinstance(part, str | Mapping):
            raise Refused(f"a content part must be an object, not {type(part).__name__}")
        found.append({"text": part} if isinstance(part, str) else part)
    return found


def from_ollama(image: Any) -> Entry:
    """An item of Ollama's `images` as a part."""
    return {"type": "image", "data": image.get("value") if isinstance(image, Mapping) else image}


def read(part: Entry) -> str | StoredAttachment:
    """The text or the attachment that a part holds."""
    if not part.get("type") and _BEDROCK_KEYS & part.keys():
        raise Refused(
            "this is Bedrock's Converse format, which is not read. Convert it to OpenAI's chat format"
        )
    kind = str(part.get("type") or "text")
    if kind in _MEDIA:
        return _read_media(part, kind)
    if kind not in _TEXT_KEYS:
        origin = f", from {_OTHER_FORMATS[kind]} format," if kind in _OTHER_FORMATS else ""
        raise Refused(
            f"a content part of type {kind[:80]!r}{origin} cannot be kept; only text, images and PDFs can"
        )
    if (text := part.get(_TEXT_KEYS[kind])) is None:
        raise Refused("a content part has no text")
    if not isinstance(text, str):
        raise Refused(f"{_TEXT_KEYS[kind]} must be text, not {type(text).__name__}")
    return text


def _read_media(part: Entry, kind: str) -> str | StoredAttachment:
    source = object_at(part, "source") or object_at(part, kind) or part
    names = (object_at(part, OWN_KEY).get("name"), source.get("filename"), part.get("title"))
    name = next(filter(None, names), "")
    if "text" in (source.get("type"), source.get("source_type")):  # A document that is plain text.
        texts = (name, part.get("context"), source.get("data", source.get("text")))
        return "\n".join(str(text) for text in texts if text)
    what = f"the part of type {kind!r}"
    if not (written := next(filter(None, map(source.get, _DATA_KEYS)), None)):
        reason = "names a file that only its provider has" if source.get("file_id") else "has no data"
        raise Refused(f"{what} {reason}. Give the file's bytes as a data URL")
    try:
        # The type in a data URL is often a guess, so the bytes decide.
        return checked(Attachment(_decode(written, what), "", name), what, relabel=True)
    except InputError as error:
        raise Refused(str(error)) from None


def _decode(written: Any, what: str) -> bytes:
    """The bytes of a data URL, or of bare base64."""
    if isinstance(written, bytes | bytearray):
        return bytes(written)
    if not isinstance(written, str):
        raise Refused(f"{what} must hold a data URL or base64, not {type(written).__name__}")
    if len(written) > 4 * MAX_BYTES:
        raise Refused(f"{what} is larger than the limit of {MAX_BYTES:,} bytes for an attachment")
    written = written.strip()
    if written[:5].lower() == "data:":
        head, _, written = written.partition(",")
        if not head.lower().endswith(";base64"):
            return unquote_to_bytes(written.encode(errors="replace"))
    elif "://" in written[:40]:
        # The URL is not quoted: it may be a signed one.
        raise Refused(
            f"{what} has a remote URL, and workers fetch no URL. Give the file's bytes as a data URL"
        )
    letters = "".join(written.split()).rstrip("=")
    try:
        return base64.b64decode(letters + "=" * (-len(letters) % 4), altchars=b"-_", validate=True)
    except ValueError:
        raise Refused(f"{what} is not valid base64. No path is read: give the file's bytes") from None
