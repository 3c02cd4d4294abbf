"""What an attachment's bytes say about it: its type, and about how many tokens a model reads it as."""

import io
import math
import re
from contextlib import suppress

PDF = "application/pdf"
SUPPORTED = "PNG, JPEG, GIF, WebP or PDF"

_SIGNATURES = {
    "image/png": re.compile(rb"\x89PNG\r\n\x1a\n"),
    "image/jpeg": re.compile(rb"\xff\xd8\xff"),
    "image/gif": re.compile(rb"GIF8[79]a"),
    "image/webp": re.compile(rb"RIFF....WEBP", re.DOTALL),
    PDF: re.compile(rb"(?:\xef\xbb\xbf)?\s{0,1000}%PDF-"),
}
_ALIASES = {"image/jpg": "image/jpeg", "image/pjpeg": "image/jpeg", "application/x-pdf": PDF}

_PIXELS_PER_TOKEN = 750
# Providers charge a small image as one tile, and scale a large one down.
_LEAST_IMAGE_TOKENS = 260
_MOST_IMAGE_TOKENS = 4800
# A page reaches the model both as text and as a picture.
_PAGE_TOKENS = 2000
_PAGE_OBJECT = re.compile(rb"/Type\s*/Page\b")
_BYTES_PER_PAGE = 100_000


def media_type_of(data: bytes) -> str | None:
    """The type that the bytes begin like, if an attachment can have it."""
    return next((kind for kind, signature in _SIGNATURES.items() if signature.match(data)), None)


def standard_type(written: str) -> str:
    """A media type without its parameters, in its registered spelling."""
    kind = written.partition(";")[0].strip().lower()
    return _ALIASES.get(kind, kind)


def estimate_tokens(data: bytes, media_type: str) -> int:
    """About what a model reads, from an image's pixels or a PDF's pages."""
    if media_type == PDF:
        return count_pages(data) * _PAGE_TOKENS
    if not (size := dimensions(data)):
        return _MOST_IMAGE_TOKENS
    tokens = math.ceil(math.prod(size) / _PIXELS_PER_TOKEN)
    return min(max(tokens, _LEAST_IMAGE_TOKENS), _MOST_IMAGE_TOKENS)


def dimensions(data: bytes) -> tuple[int, int] | None:
    """An image's width and height, if its header gives them."""
    import imagesize

    # Whether a damaged file can be read is for the provider to say.
    with suppress(Exception):
        width, height = imagesize.get(io.BytesIO(data))
        if width > 0 and height > 0:
            return int(width), int(height)
    return None


def count_pages(data: bytes) -> int:
    """A PDF's pages, or a guess if it is damaged or locked."""
    from pypdf import PdfReader

    with suppress(Exception):
        # Strict, since repairing a file is slow and writes to the application's log.
        return max(PdfReader(io.BytesIO(data), strict=True).get_num_pages(), 1)
    return len(_PAGE_OBJECT.findall(data)) or 1 + len(data) // _BYTES_PER_PAGE
