"""Reads text as editors and shells save it. Every file that a person hands over is decoded here."""

import codecs
import json
import os

from celeriac.errors import InputError

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32-LE"),
    (codecs.BOM_UTF32_BE, "UTF-32-BE"),
    (codecs.BOM_UTF16_LE, "UTF-16-LE"),
    (codecs.BOM_UTF16_BE, "UTF-16-BE"),
)
_SAMPLE_BYTES = 4096
_BLOCK_BYTES = 1024 * 1024


def read_text(path: str | os.PathLike[str], max_bytes: int) -> str:
    """The text of a file or pipe, which is never read much further than `max_bytes`."""
    data = bytearray()
    try:
        with open(path, "rb") as file:
            while len(data) <= max_bytes and (block := file.read(_BLOCK_BYTES)):
                data += block
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes:,} bytes")
    return decode_text(bytes(data), str(path))


def decode_text(data: bytes, source: str) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, without the byte-order mark and with `\\n` ending each line.

    Code pages are refused, not guessed: the same byte is a different letter in each.
    """
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = _unix_lines(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        cause = "may be in a Windows code page" if encoding == "UTF-8" else "is damaged or cut short"
        raise InputError(
            f"{source}, line {line}: byte 0x{data[error.start]:02X} is not valid {encoding}. "
            f"The text {cause}; save it with the encoding UTF-8"
        ) from None
    return _unix_lines(text.lstrip("\ufeff"))


def json_problem(error: json.JSONDecodeError) -> str:
    """Why a text is not JSON, with the habits of hand-written files named."""
    before, rest = error.doc[: error.pos].rstrip(), error.doc[error.pos :]
    if rest.startswith(("//", "/*", "#")):
        cause = "JSON has no comments"
    elif rest.startswith("```"):
        cause = "remove the Markdown fence"
    # From Python 3.13 the error points at the comma, and before that at the bracket.
    elif "trailing comma" in error.msg or (rest.startswith(("]", "}")) and before.endswith(",")):
        cause = "remove the comma before the closing bracket"
    else:
        cause = error.msg
    return f"not valid JSON at column {error.colno}: {cause}"


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero half of each ASCII character, always on the same side.
    sample = data[:_SAMPLE_BYTES]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if len(data) % 2 == 0 and max(even, odd) > max(1, len(sample) // 8, 4 * min(even, odd)):
        return "UTF-16-LE" if odd > even else "UTF-16-BE"
    return "UTF-8"


def _unix_lines(text: str) -> str:
    # Among other line ends, a lone carriage return is content, as in the log of a progress bar.
    return text.replace("\r\n" if "\n" in text else "\r", "\n")
