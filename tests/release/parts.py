"""What a user of the release wrote for workers to import. Both versions run it, so it never changes."""

import os
import time
from pathlib import Path

import pydantic

import celeriac
from celeriac import Message, Reasoning, ToolContext, ToolError, Usage, tool
from celeriac_tasks.providers import ModelReply, ModelRequest


def wait_for_file(path):
    while not path.exists():
        time.sleep(0.05)


def echo(text: str, times: int = 1) -> str:
    """Return the text."""
    return text * times


def whose() -> str:
    """The file that this worker imported Celeriac from."""
    return celeriac.__file__


def refuse() -> str:
    """Fail."""
    raise ToolError("Not allowed")


def hold(context: ToolContext) -> str:
    """Leave a mark, and return once the test opens the gate."""
    folder = Path(os.environ["TEST_FOLDER"])
    (folder / f"{context.run_id}.started").touch()
    wait_for_file(folder / "upgrade.gate")
    return f"attempt {context.attempt}"


TOOLS = [
    echo,
    whose,
    refuse,
    hold,
    tool(echo, name="echo_approved", requires_approval=True),
    tool(hold, name="hold_again", idempotent=True),
    tool(hold, name="hold_alone", idempotent=True, max_concurrency=1),
]


class Invoice(pydantic.BaseModel):
    total: int


class Thinker:
    """A provider that reasons, and answers with the signatures of the reasoning that it was sent."""

    def __init__(self, model):
        self.name = model.name

    def complete(self, request: ModelRequest, on_text) -> ModelReply:
        signatures = [block.signature for message in request.messages for block in message.reasoning]
        thought = Reasoning("Hmm.", self.name, f"signature{len(signatures)}", extra={"index": 0})
        message = Message("assistant", f"Saw {signatures}", reasoning=(thought,))
        return ModelReply(message, Usage(10, 5, 4, 2, 3), "stop")


def hook(event):
    """Hears nothing."""


def keep_all(messages, estimated_tokens):
    return messages
