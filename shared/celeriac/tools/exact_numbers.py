"""Carries a number that has more digits than a float holds from a model's text to a `Decimal` parameter."""

import json
from decimal import Decimal
from typing import Any

from celeriac.messages import ToolCall

EXACT = "exact_arguments"
"""The key in `ToolCall.extra` for the arguments' text, where parsing it rounded a number."""


class LongNumber(float):
    """A float that knows its digits. Pydantic makes a `Decimal` from a float's `str()`."""

    def __init__(self, digits: str) -> None:
        self._digits = digits

    def __str__(self) -> str:
        return self._digits


def parse_exactly(text: str) -> Any:
    """As `json.loads`, with a `LongNumber` for each number that would be rounded."""
    return json.loads(text, parse_float=_number, strict=False)  # Models leave line breaks unescaped.


def has_long_number(data: Any) -> bool:
    """Whether there is one anywhere in this JSON data."""
    if isinstance(data, dict | list):
        return any(map(has_long_number, data.values() if isinstance(data, dict) else data))
    return isinstance(data, LongNumber)


def exact_arguments(call: ToolCall) -> dict[str, Any]:
    """The call's arguments, with every digit that the model wrote."""
    if text := (call.extra or {}).get(EXACT):
        exact: dict[str, Any] = parse_exactly(text)
        if exact == call.arguments:
            return exact
    return call.arguments


def _number(digits: str) -> float:
    rounded = float(digits)
    try:
        return rounded if Decimal(repr(rounded)) == Decimal(digits) else LongNumber(digits)
    except ArithmeticError:  # Its exponent is too large even for a Decimal.
        return rounded
