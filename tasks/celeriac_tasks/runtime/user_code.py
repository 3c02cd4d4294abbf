"""Surrounds each call of a user's function with what Celery does around a task.

Celery closes Django's connections in the task's own thread. Django keeps a set for each thread,
and users' functions run in other threads, so those are closed here. Django is never imported
unless the application has done so.
"""

import sys
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, ParamSpec, TypeVar

from celeriac._support.forks import after_fork
from celeriac_tasks.runtime.logs import log_failure

P = ParamSpec("P")
T = TypeVar("T")

# Kept for good, since collecting a pool could close sockets that the parent still uses.
_inherited_pools: list[object] = []


def call(function: Callable[[], T]) -> T:
    """Call a user's function in this thread, and close the connections that it leaves."""
    try:
        return function()
    finally:
        if _uses_django():
            _close_connections()


async def call_async(function: Callable[[], Awaitable[T]]) -> T:
    """Await a user's function, and close the connections that it leaves in `sync_to_async`."""
    if not _uses_django():
        return await function()
    from asgiref.sync import ThreadSensitiveContext, sync_to_async

    # As for a request under ASGI: one thread for this call's queries, which no other call shares.
    own_thread: Callable[[], Any] = ThreadSensitiveContext
    async with own_thread():
        try:
            return await function()
        finally:
            await sync_to_async(_close_connections)()


class Executor(ThreadPoolExecutor):
    """For what async code hands to any thread: `to_thread`, or `thread_sensitive=False`."""

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        """Run the function by way of `call`."""
        return super().submit(call, partial(fn, *args, **kwargs))


def _uses_django() -> bool:
    if "django.db" not in sys.modules:
        return False
    from django.conf import settings

    return bool(settings.configured)


def _close_connections() -> None:
    """The call has had its effect by now, so a failure here must not replace its outcome."""
    from django.core.cache import caches
    from django.db import connections

    for handler in (connections, caches):
        for connection in handler.all(initialized_only=True):
            try:
                connection.close()
            except Exception as error:
                log_failure("Could not close a Django connection", error)


def _forget_inherited_pools() -> None:
    """A forked process has its parent's pooled sockets, and none of the pool's threads."""
    backend = sys.modules.get("django.db.backends.postgresql.base")
    wrapper = getattr(backend, "DatabaseWrapper", None)
    # Private, but the public close_pool() would end the parent's connections too.
    pools = getattr(wrapper, "_connection_pools", {})
    _inherited_pools.extend(pools.values())
    pools.clear()


after_fork(_forget_inherited_pools)
