"""Decides what a model gets on each turn.

It calls no model and writes nothing: it returns what the turn is to do and store. It does read
originals from Redis, through what it is handed: `Situation.originals`, to summarize or excerpt a message
that was shortened before, and the recall tools' `Archive`. A context that needs no shortening reads nothing.
"""

from celeriac_tasks.context.manager import ContextManager

__all__ = ["ContextManager"]
