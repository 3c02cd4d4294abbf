"""Keys with values, as a flag, a filter or a JSON object gives them. A key may come only once."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from celeriac.errors import InputError


def read_pairs(flag: str, given: Sequence[str] | None) -> dict[str, str] | None:
    """What a repeatable `KEY=VALUE` flag gives. None if it was not used."""
    pairs = []
    for text in given or ():
        key, equals, value = text.partition("=")
        if not key or not equals:
            raise InputError(f"{flag} takes KEY=VALUE, not {text!r:.80}")
        pairs.append((key, value))
    try:
        return unique(pairs) or None
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """The pairs as a dict, or `InputError` if one would replace another."""
    if len(merged := dict(pairs)) < len(pairs):
        repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(f"the key {repeated[:80]!r} is given twice")
    return merged
