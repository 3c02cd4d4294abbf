"""Small, valid images and PDFs."""

import io
import random
import struct
import zlib

from pypdf import PdfWriter

from celeriac import Attachment


def png(width=40, height=30, seed=0, padding=0):
    """A black picture. `seed` makes its bytes differ, and `padding` adds that many."""

    def chunk(kind, body):
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    rows = bytes(height * (1 + (width + 7) // 8))
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        [
            chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 1, 0, 0, 0, 0)),
            chunk(b"paDd", random.Random(seed).randbytes(8 + padding)),
            chunk(b"IDAT", zlib.compress(rows)),
            chunk(b"IEND", b""),
        ]
    )


def image(*size, name="", **options):
    return Attachment(png(*size, **options), "image/png", name)


def document(pages=1, name="paper.pdf"):
    writer, file = PdfWriter(), io.BytesIO()
    for _ in range(pages):
        writer.add_blank_page(595, 842)
    writer.write(file)
    return Attachment(file.getvalue(), "application/pdf", name)
