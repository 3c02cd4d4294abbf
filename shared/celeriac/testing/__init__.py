"""A scripted model on loopback HTTP, to test agents with no key and no network."""

from celeriac.testing.replies import Call, Failure, Reply
from celeriac.testing.server import ScriptedModel

__all__ = ["Call", "Failure", "Reply", "ScriptedModel"]
