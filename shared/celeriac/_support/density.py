"""Estimates tokens from how the kinds of character in a text alternate.

A tokenizer keeps common words whole, and breaks at digits, punctuation and changes of case. So each
character has a cost, which depends on its kind and on the kind before it. The costs are a least-squares fit
to the geometric mean of OpenAI's o200k_base and cl100k_base, over prose, source code, JSON, logs, numbers,
encoded bytes and eighteen languages. `benchmarks/estimates.py` checks them.
"""

import bisect
import string

_UNIT = 50
"""Costs are in fiftieths of a token."""

# The last kind is all other ASCII.
_ASCII_KINDS = (
    "aeiouy",
    string.ascii_lowercase,
    string.ascii_uppercase,
    string.digits,
    "-=*#_~",
    " \t",
    "\r\n",
)
_CONSONANT, _LAST_LETTER, _OTHER = 1, 2, 7
# A row for the kind before, and a column for the character's own, in the same order.
_ASCII_COSTS = (
    (3, 0, 5, 46, 0, 8, 39, 46),  # a vowel
    (7, 8, 81, 60, 34, 8, 30, 31),  # a consonant
    (0, 49, 14, 52, 28, 0, 30, 59),  # a capital
    (39, 35, 39, 16, 88, 3, 0, 51),  # a digit
    (35, 27, 22, 42, 2, 0, 24, 5),  # a mark that lines are drawn with
    (23, 28, 38, 90, 46, 1, 42, 64),  # a space
    (13, 31, 40, 12, 55, 45, 0, 52),  # a line break
    (25, 14, 0, 29, 39, 0, 0, 12),  # other punctuation
)
# By the first byte in UTF-8: the cost after an ASCII letter, and after anything else.
_SCRIPT_COSTS = {
    0xC0: (95, 20),  # Latin with accents
    0xCA: (50, 32),  # Greek
    0xD0: (50, 19),  # Cyrillic
    0xD4: (51, 30),  # Armenian, Hebrew, Arabic
    0xE0: (50, 33),  # Indic scripts, Thai
    0xE1: (0, 43),  # Vietnamese, Georgian
    0xE2: (62, 63),  # symbols
    0xF0: (100, 92),  # emoji
}
_SCRIPTS = list(_SCRIPT_COSTS)
_CONTINUATIONS = bytes(range(0x80, 0xC0))


def _kind(byte: int) -> int:
    if byte >= 0x80:
        return _OTHER + bisect.bisect(_SCRIPTS, byte)
    return next((kind for kind, members in enumerate(_ASCII_KINDS) if chr(byte) in members), _OTHER)


def _cost(before: int, kind: int) -> int:
    if kind > _OTHER:
        return _SCRIPT_COSTS[_SCRIPTS[kind - _OTHER - 1]][before > _LAST_LETTER]
    return _ASCII_COSTS[_CONSONANT if before > _OTHER else before][kind]


_KINDS = bytes(map(_kind, range(256)))
_COSTS = bytes(_cost(*divmod(pair, 16)) for pair in range(256))


def tokens_by_shape(text: str) -> int:
    """About how many tokens `text` takes. It is not made for Chinese, Japanese or Korean."""
    kinds = (b" " + text.encode(errors="replace")).translate(_KINDS, _CONTINUATIONS)
    # A kind takes four bits, so one shift packs each with the one before it. No loop runs in Python.
    packed = int.from_bytes(kinds)
    pairs = (packed | packed >> 4).to_bytes(len(kinds))[1:]
    return -(-sum(pairs.translate(_COSTS)) // _UNIT)
