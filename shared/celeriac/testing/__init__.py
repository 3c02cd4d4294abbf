"""Test agents with no key and no server: `ScriptedModel` plays the model, and `in_process` the workers."""

from typing import TYPE_CHECKING, Any

from celeriac.testing.replies import Call, Failure, Reply
from celeriac.testing.server import ScriptedModel

if TYPE_CHECKING:
    from celeriac_tasks.in_process import in_process

__all__ = ["Call", "Failure", "Reply", "ScriptedModel", "in_process"]


def __getattr__(name: str) -> Any:
    # Loaded on first use: it brings in the code of the steps, which a scripted model does not need.
    if name != "in_process":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from celeriac_tasks.in_process import in_process

    return in_process


def __dir__() -> list[str]:
    return __all__
