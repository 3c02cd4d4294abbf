"""Tools that return attachments, and an adapter that takes none."""

from celeriac import Attachment, Deferred, Message, Usage
from celeriac_tasks.providers.base import ModelReply
from tests.attachments.files import image, png


def shoot(seed: int = 0) -> list:
    """Text, and a picture of 1,000 tokens."""
    return ["Here it is", image(1500, 500, seed=seed, name=f"shot{seed}.png")]


def raw() -> list:
    """A picture as bytes, other binary data, and an attachment that is none."""
    return [png(padding=50_000), bytes(range(256)) * 40, Attachment(b"<svg/>", "image/svg+xml", "logo.svg")]


def later() -> str:
    """Leaves the result to someone else."""
    raise Deferred


TOOLS = [shoot, raw, later]


class Echo:
    def __init__(self, config):
        pass

    def complete(self, request, on_text):
        assert not request.messages[-1].attachments
        return ModelReply(Message("assistant", request.messages[-1].text), Usage(), "stop")
