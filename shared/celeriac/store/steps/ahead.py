"""A round of summary steps that runs beside a session's runs."""

from dataclasses import dataclass
from typing import Any, Self

from celeriac._support.codec import loads
from celeriac.store.scripts import pairs


@dataclass(frozen=True, slots=True)
class Round:
    """The session's round, as a turn's claim found it."""

    is_open: bool
    """Whether any of its steps has yet to end."""
    outcomes: list[dict[str, Any]]
    """Once all have ended, in their order. A step that was given up has none."""

    @classmethod
    def decode(cls, flat: list[Any]) -> Self:
        """From what `read_round` in Lua returns."""
        reply = pairs(flat)
        return cls(bool(reply.get("open")), [loads(each) for each in reply.get("outcomes", ())])
