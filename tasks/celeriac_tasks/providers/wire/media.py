"""Images and PDFs on the wire: their encoding, and each API's limits on them."""

import base64
from collections import Counter
from dataclasses import dataclass

from celeriac.attachments import Attachment
from celeriac.attachments.stored import StoredAttachment

PDF = "application/pdf"
USUAL_TYPES = ("image/png", "image/jpeg", "image/gif", "image/webp", PDF)
MEGABYTE = 1024 * 1024

_UNLIMITED = 2**40


@dataclass(frozen=True, slots=True)
class AttachmentLimits:
    """What one request may hold, which the turn sees to. Sizes are in bytes, before base64."""

    image_size: int = _UNLIMITED
    document_size: int = _UNLIMITED
    images: int = _UNLIMITED
    documents: int = _UNLIMITED

    def broken_by(self, attachment: StoredAttachment, taken: Counter[str]) -> str | None:
        """The limit that keeps this attachment out of a request that has `taken` so many of each kind."""
        kind, size = kind_of(attachment), attachment.size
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


def kind_of(attachment: Attachment) -> str:
    """`document` or `image`. APIs have limits for each, and a server may take only one of them."""
    return "document" if attachment.media_type == PDF else "image"
