"""Tells streamed tool calls apart, however a server numbers, repeats or restarts their pieces.

While the stream runs, a piece that may open a call starts a draft. At the end, when each draft's arguments
are known, those that repeat or continue an earlier one are folded into it.
"""

from dataclasses import dataclass

from celeriac_tasks.providers.wire.jsonio import Json, loads
from celeriac_tasks.providers.wire.reader import Part


@dataclass(slots=True)
class Draft:
    """What may be a call of its own."""

    key: int
    """Its key among the reader's parts."""
    index: int | None
    part: Part
    pieces: int = 0


def starts_another(current: Part, call: Json, function: Json) -> bool:
    """Some servers give every call of a batch the same index, or none. Others repeat the name."""
    name, arguments = function.get("name"), function.get("arguments")
    if name and current.name and (name != current.name or (call.get("id") or current.id) != current.id):
        return True
    opens = isinstance(arguments, dict) or (arguments or "").lstrip().startswith("{")
    announces = bool(name) and not arguments and "id" in call and "index" not in call
    return (opens or announces) and _arguments(current) is not None


def fold(drafts: list[Draft]) -> list[Draft]:
    """Join the drafts that are one call, and return those that are left over."""
    if len(drafts) < 2:
        return []
    spare: list[Draft] = []
    latest: dict[str, Draft] = {}
    seen: dict[tuple[str, str, str], Draft] = {}
    for draft in drafts:
        part = draft.part
        earlier = latest.get(part.id) or latest.get("")
        twin = seen.get(_identity(part))
        if (twin and _repeats(draft, twin)) or (earlier and _absorb(earlier, draft)):
            spare.append(draft)
        else:
            latest[part.id] = latest[""] = seen[_identity(part)] = draft
    return spare


def _identity(part: Part) -> tuple[str, str, str]:
    return part.id, part.name, repr(_arguments(part) or part.text)


def _repeats(draft: Draft, twin: Draft) -> bool:
    """Equal calls are two if they were spelled out under two indexes, or have neither id nor index."""
    if draft.part.id:
        return draft.index == twin.index or draft.pieces == 1
    return draft.index is not None and draft.index == twin.index


def _absorb(earlier: Draft, draft: Draft) -> bool:
    """Add a draft to the earlier one, if it belongs there."""
    first, second = earlier.part, draft.part
    if second.name and (second.name != first.name or second.id not in ("", first.id)):
        return False
    had, got = _arguments(first), _arguments(second)
    same_index = draft.index == earlier.index and bool(second.id or draft.index is not None)
    same_call = not second.name or same_index
    if had is None:
        announced = bool(second.id) and not first.data
        goes_on = bool(first.data and second.data) and got is None
        if not (same_call or announced or goes_on):
            return False
        first.data += second.data
    elif not same_call:
        return False
    elif not had and second.data:  # `{}` stood in until the arguments came.
        first.data = second.data
    elif got not in (had, {}) and second.text.strip():
        if second.name:
            return False
        first.data += second.data  # Not valid, so the model is told and nothing runs.
    first.extra = second.extra | first.extra
    return True


def _arguments(part: Part) -> Json | None:
    """None until they are a whole object."""
    if not part.data[-64:].rstrip().endswith(b"}"):
        return None
    try:
        arguments: Json = loads(part.text)
    except ValueError:
        return None
    return arguments
