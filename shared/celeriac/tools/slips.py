"""Mends the slips that models make in arguments. Only a value that was refused is ever changed."""

from collections.abc import Collection, Iterable, Sequence
from copy import deepcopy
from typing import Any

from celeriac.tools.exact_numbers import parse_exactly

Path = Sequence[str | int]


def mended(arguments: dict[str, Any], refused: Iterable[Path], optional: Collection[str]) -> dict[str, Any]:
    """A copy in which JSON that came as text is decoded, and an `optional` argument that is null is left out."""
    result = deepcopy(arguments)
    for path in refused:
        holder, key = _locate(result, path)
        if holder is None:
            continue
        value = holder[key]
        if value is None and holder is result and key in optional:
            del holder[key]
        elif isinstance(value, str):
            holder[key] = _decoded(value)
    return result


def _locate(arguments: dict[str, Any], path: Path) -> tuple[Any, Any]:
    """The list or dict that holds the refused value, and its key there."""
    holder, key = None, None
    value: Any = arguments
    # Pydantic also puts the name of a union's member in a path. Such a part leads nowhere.
    for part in path:
        in_list = isinstance(value, list) and isinstance(part, int) and part < len(value)
        if in_list or (isinstance(value, dict) and part in value):
            holder, key, value = value, part, value[part]
    return holder, key


def _decoded(text: str) -> Any:
    try:
        value = parse_exactly(text)
    except (ValueError, RecursionError):
        return text
    return value if isinstance(value, list | dict) else text
