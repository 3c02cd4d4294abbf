"""Images and PDFs on the wire: their encoding, and each API's limits on them."""

import base64
from collections import Counter
from dataclasses import dataclass, replace

from celeriac.attachments import Attachment
from celeriac_tasks.providers.base import ModelRequest, ProviderError

PDF = "application/pdf"
USUAL_TYPES = ("image/png", "image/jpeg", "image/gif", "image/webp", PDF)
MEGABYTE = 1024 * 1024

_UNLIMITED = 2**40


@dataclass(frozen=True, slots=True)
class AttachmentLimits:
    """What one request may hold. Sizes are in bytes, before base64."""

    image_size: int = _UNLIMITED
    document_size: int = _UNLIMITED
    images: int = _UNLIMITED
    documents: int = _UNLIMITED

    def broken_by(self, attachment: Attachment, taken: Counter[str]) -> str | None:
        """The limit that keeps this attachment out of a request that has `taken` so many of each kind."""
        kind, size = _kind(attachment), len(attachment.data)
        largest = self.document_size if kind == "document" else self.image_size
        most = self.documents if kind == "document" else self.images
        if size > largest:
            return f"{largest:,} bytes for each {kind}"
        if taken[kind] >= most:
            return f"{most} {kind}s in a request"
        return None


def encoded(attachment: Attachment) -> str:
    """The attachment's data in base64."""
    return base64.b64encode(attachment.data).decode()


def within_limits(request: ModelRequest, limits: AttachmentLimits) -> ModelRequest:
    """The request with its newest attachments, and a note for each older one that does not fit.

    Raises:
        ProviderError: If one does not fit that came after the model last spoke, so that the run hears of it.
    """
    messages = list(request.messages)
    taken: Counter[str] = Counter()
    is_old = False
    for place, message in reversed(list(enumerate(messages))):
        is_old |= message.role == "assistant"
        kept, notes = [], []
        for attachment in message.attachments:
            name = attachment.name or attachment.media_type
            limit = limits.broken_by(attachment, taken)
            if limit is None:
                kept.append(attachment)
                taken[_kind(attachment)] += 1
            elif is_old:
                notes.append(f"[{name} is left out: the limit is {limit}]")
            else:
                raise ProviderError("fatal", f"cannot send {name}: the limit is {limit}", source="attachment")
        if notes:
            text = "\n".join([message.text, *notes]).lstrip()
            messages[place] = replace(message, text=text, attachments=tuple(kept))
    return replace(request, messages=messages)


def _kind(attachment: Attachment) -> str:
    return "document" if attachment.media_type == PDF else "image"
