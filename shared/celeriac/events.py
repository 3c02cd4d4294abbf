"""What a run reports as it goes."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, slots=True)
class Event:
    """One stored event. docs/client.md lists each type and its data."""

    id: str
    """What `Run.events` takes as `after`."""
    type: str
    """Such as `model_call`, `text_delta`, `tool_call` or `run_finished`."""
    run_id: str
    time: float
    """Seconds since the Unix epoch, by Redis's clock."""
    data: dict[str, Any]
