"""The same tools and hooks as two versions of an application define them."""

import time
from typing import Annotated

from pydantic import AfterValidator

from celeriac import ToolContext, tool
from tests.support.toolbox import echo, note, record_event, wait_for

LAX = [
    tool(wait_for, name="refund", idempotent=True),
    tool(echo, name="narrow"),
]
STRICT = [
    tool(wait_for, name="refund", requires_approval=True),
    tool(echo, name="narrow", max_concurrency=1),
    tool(wait_for, name="new_refund", requires_approval=True),
    tool(echo, name="new_echo"),
]


def _slowly(text):
    time.sleep(1.5 if text == "slow" else 0)
    return text


def checked_slowly(context: ToolContext, text: Annotated[str, AfterValidator(_slowly)]) -> str:
    """Its arguments take a while to check, between the claim and the call."""
    return echo(context, text)


SLOW = [
    checked_slowly,
    tool(echo, name="overrun", max_concurrency=1, timeout=0.3),
    tool(echo, name="alone", max_concurrency=1),
]


def hang_once(event):
    if event.type == "run_started":
        note(event, "hanging")
        time.sleep(3600)


def dawdle(event):
    time.sleep(0.3)
    record_event(event)
