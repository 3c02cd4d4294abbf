"""Code of a user's that gets in the way of a worker's threads."""

import contextvars
import os
import sys
import threading
import time
from pathlib import Path
from typing import Annotated

from celery.events.dispatcher import EventDispatcher
from pydantic import AfterValidator

from celeriac import ToolContext
from tests.support import toolbox

tenant = contextvars.ContextVar("tenant", default="nobody")


def bind_tenant(event):
    tenant.set(event.run_id)
    toolbox.record_event(event)


def whose() -> str:
    """Name the tenant."""
    return tenant.get()


def leave(code: Annotated[int, AfterValidator(sys.exit)]) -> str:
    """Exit while the arguments are checked."""
    return "never"


def _when_open(gate):
    while not Path(os.environ["TEST_FOLDER"], f"{gate}.gate").exists():
        time.sleep(0.02)
    return gate


def start_late(context: ToolContext, gate: Annotated[str, AfterValidator(_when_open)]) -> None:
    """Have its arguments checked until the gate opens."""
    toolbox.note(context, "start")


TOOLS = [*toolbox.TOOLS, whose, leave, start_late]

if os.environ.get("TEST_FAILING_EVENTS"):
    _send = EventDispatcher.send

    def _send_from_main_thread_only(*args, **fields):
        if threading.current_thread() is not threading.main_thread():
            raise RuntimeError("release unlocked lock")  # As Celery 5.5 can, when it reconnects.
        _send(*args, **fields)

    EventDispatcher.send = _send_from_main_thread_only
