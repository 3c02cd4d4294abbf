"""Decides what a model gets on each turn. Nothing here does I/O."""

from celeriac_tasks.context.manager import ContextManager

__all__ = ["ContextManager"]
