"""Reads text as editors and shells save it. Every file that a person hands over is decoded here."""

import codecs
import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from celeriac.errors import InputError

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32-LE"),
    (codecs.BOM_UTF32_BE, "UTF-32-BE"),
    (codecs.BOM_UTF16_LE, "UTF-16-LE"),
    (codecs.BOM_UTF16_BE, "UTF-16-BE"),
)
_NOT_WINDOWS_1252 = rb"[\x81\x8d\x8f\x90\x9d]"
_SAMPLE_BYTES = 4096
_BLOCK_BYTES = 1024 * 1024
# Outside strings, a comma or an opening bracket comes before each value of a list or an object.
_TO_NEXT_VALUE = r'(?:[^",\[{]++|"(?:[^"\\\n]++|\\.)*+"|\[\]|\{\})*+[,\[{]'
_STRIDES = [(step, re.compile(f"(?:{_TO_NEXT_VALUE}){{{step}}}")) for step in (1000, 1)]

_T = TypeVar("_T")


def read_text(path: str | os.PathLike[str], max_bytes: int) -> str:
    """The text of a file or pipe, which is never read much further than `max_bytes`."""
    return decode_text(read_bytes(path, max_bytes), str(path))


def read_bytes(path: str | os.PathLike[str], max_bytes: int) -> bytearray:
    """What `read_text` decodes."""
    data = bytearray()
    try:
        with open(path, "rb") as file:
            while len(data) <= max_bytes and (block := file.read(_BLOCK_BYTES)):
                data += block
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes:,} bytes")
    return data


def decode_text(data: bytes | bytearray, source: str, encoding: str | None = None, advice: str = "") -> str:
    """Decode UTF-8, UTF-16 or UTF-32, without the byte-order mark and with `\\n` ending each line.

    A code page must be named as `encoding`: the same byte is a different letter in each.
    `advice` ends the message for bytes that do not decode.
    """
    encoding = encoding or _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = _unix_lines(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        cause = "may be in a Windows code page" if encoding == "UTF-8" else "is damaged or cut short"
        raise InputError(
            f"{source}, line {line}: byte 0x{data[error.start]:02X} is not valid {encoding}. "
            f"The text {cause}; save it with the encoding UTF-8{advice}"
        ) from None
    except (LookupError, ValueError):
        raise InputError(f"Unknown encoding {encoding!r:.80}. Give one such as utf-8 or cp1250") from None
    return _unix_lines(text.lstrip("\ufeff"))


def guess_code_page(data: bytes | bytearray) -> str | None:
    """`Windows-1252` for bytes that may be that and are not Unicode. The caller must announce the guess."""
    if data.isascii() or data.startswith(codecs.BOM_UTF8) or _encoding(data) != "UTF-8":
        return None
    valid = data.decode("utf-8", "ignore")
    stray_bytes = len(data) - len(valid.encode())
    wide_characters = len(valid) - len(valid.encode("ascii", "ignore"))
    if stray_bytes <= wide_characters:  # UTF-8, perhaps damaged.
        return None
    return None if re.search(_NOT_WINDOWS_1252, data) else "Windows-1252"


def count_json_values(text: str, limit: int) -> int:
    """How many values the lists and objects in `text` hold. Counting stops soon after `limit`.

    Parsed, a value takes up to fifty times the room of its text, so a size in bytes does not bound memory.
    """
    count = position = 0
    for step, pattern in _STRIDES:
        while count <= limit and (found := pattern.match(text, position)):
            count += step
            position = found.end()
    return count


def has_more_json_values(text: str, limit: int) -> bool:
    """Whether `text` passes the limit. Most texts are too short or too plain to need an exact count."""
    if len(text) <= limit or sum(map(text.count, ",[{")) <= limit:
        return False
    return count_json_values(text, limit) > limit


def within_memory(read: Callable[[], _T], source: str, limits: str) -> _T:
    """What `read` returns, or `InputError` if a cap on memory stops it before a limit of ours can."""
    with suppress(MemoryError):  # Raising outside the handler lets go of all that was read.
        return read()
    raise InputError(f"{source} is too large for this process's memory limit. {limits}")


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


def _encoding(data: bytes | bytearray) -> str:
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
