"""Lets plain code wait for a user's awaitable, on whichever event loop its caller has chosen."""

from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from typing import Any

Wait = Callable[[Awaitable[Any]], Any]

waiter: ContextVar[Wait | None] = ContextVar("waiter", default=None)
"""A worker sets this, so that clients that are bound to its loop keep working."""


def wait(pending: Awaitable[Any]) -> Any:
    """Return or raise what the awaitable does. With no `waiter`, it gets a loop of its own."""
    if chosen := waiter.get():
        return chosen(pending)
    import asyncio

    async def run() -> Any:
        return await pending

    return asyncio.run(run())
