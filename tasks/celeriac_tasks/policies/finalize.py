"""Getting an answer from a model whose tool use is over."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

from celeriac.messages import Kind, Message
from celeriac.store.steps import TurnStep

ANSWER_NOW = "Do not call any more tools. Answer directly now, with the information that you have."


class Stage(IntEnum):
    """How far the end of tool use has got in a run."""

    OPEN = 0
    NO_TOOLS = 1
    """Requests forbid tool use but keep the definitions."""
    PLAIN_TEXT = 2
    """The model called tools anyway, so the next request shows no trace of them."""


def forces_calls(options: Mapping[str, Any]) -> bool:
    """Whether a model's options demand a tool call in every reply, in any provider's spelling."""
    for key, value in options.items():
        if str(key).replace("_", "").lower() in ("toolchoice", "functioncallingconfig"):
            if _is_forced(value):
                return True
        elif isinstance(value, Mapping) and forces_calls(value):
            return True
    return False


def _is_forced(choice: object) -> bool:
    if not isinstance(choice, Mapping):
        return str(choice).lower() in ("required", "any")
    if "allowed_tools" in choice or "mode" in choice:
        return _is_forced(choice.get("allowed_tools") or choice.get("mode"))
    return choice.get("type", "auto") not in ("auto", "none") or "any" in choice or "tool" in choice


def add_notice(step: TurnStep, text: str) -> None:
    """Tell the model something that holds only for this run."""
    step.append(Message("system", text, kind=Kind.NOTICE, run_id=step.run_id))
