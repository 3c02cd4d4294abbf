"""Tells images and PDFs by their first bytes."""

import re

_SIGNATURES = {
    "image/png": re.compile(rb"\x89PNG\r\n\x1a\n"),
    "image/jpeg": re.compile(rb"\xff\xd8\xff"),
    "image/gif": re.compile(rb"GIF8[79]a"),
    "image/webp": re.compile(rb"RIFF.{4}WEBP", re.DOTALL),
    "application/pdf": re.compile(rb"%PDF-"),
}


def media_type_of(data: bytes) -> str | None:
    """The type of a PNG, JPEG, GIF, WebP or PDF file, and None for any other data."""
    return next((name for name, signature in _SIGNATURES.items() if signature.match(data)), None)
