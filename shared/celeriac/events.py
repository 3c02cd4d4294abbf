"""What a run reports as it goes."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, slots=True)
class Event:
    """One stored event. docs/client.md lists each type and its data."""

    id: str
    type: str
    run_id: str
    time: float
    """Seconds since the Unix epoch, by Redis's clock."""
    data: dict[str, Any]
