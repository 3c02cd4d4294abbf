"""Getting an answer from a model whose tool use is over."""

from enum import IntEnum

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


def add_notice(step: TurnStep, text: str) -> None:
    """Tell the model something that holds only for this run."""
    step.append(Message("system", text, kind=Kind.NOTICE, run_id=step.run_id))
