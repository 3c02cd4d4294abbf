"""The limits of one run, as `submit` takes them."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from celeriac.config.nodes import Fault, Node, from_code
from celeriac.config.sections import Limits
from celeriac.config.shorthands import read_section
from celeriac.config.spellings import own_name
from celeriac.config.values import LONGEST_WAIT
from celeriac.errors import InputError

# A caller may say "no limit" with a huge number or with infinity.
_LARGEST_LIMIT = 10**10


def read_limits(limits: Mapping[str, Any]) -> dict[str, float]:
    """The limits that are given, by their own names. Keys and values are read as in an agents file.

    Of two spellings of one limit, the lower value counts.

    Raises:
        InputError: A key is not a limit, or its value does not fit.
    """
    if not isinstance(limits, Mapping):
        raise InputError(f"limits must be a mapping, not {type(limits).__name__}")
    found: dict[str, float] = {}
    for given, value in limits.items():
        if (name := own_name(str(given), Limits.model_fields)) is None:
            raise InputError(f"Unknown limit {given!r:.80}. The limits are: {', '.join(Limits.model_fields)}")
        if value is not None:
            found[name] = min(_read(name, given, value), found.get(name, _LARGEST_LIMIT))
    return found


def _read(name: str, given: str, value: Any) -> float:
    if isinstance(value, float) and math.isnan(value):
        raise InputError(f"The limit {given} must be a number, not nan")
    with suppress(TypeError, ValueError):
        size = float(value) if isinstance(value, str) else value
        if size > LONGEST_WAIT:  # Above what `Limits` takes for some keys.
            return int(min(size, _LARGEST_LIMIT))
    try:
        section = read_section(Limits, Node({name: from_code(value, f"The limit {given}")}))
    except Fault as fault:
        raise InputError(str(fault).replace("greater than or equal to", "at least")) from None
    limit: float = getattr(section, name)
    return limit
