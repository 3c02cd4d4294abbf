"""Tools with options that the common toolbox does not combine."""

import uuid

from celeriac import tool
from tests.support.toolbox import echo, misbehave, nap


def poll() -> str:
    """Return something else on each call."""
    return uuid.uuid4().hex


TOOLS = [
    echo,
    nap,
    poll,
    tool(echo, name="echo_short", max_output_chars=500),
    tool(misbehave, name="flaky", retries=5),
    tool(misbehave, name="flaky_once", retries=1),
    tool(nap, name="slow_write", retries=1, timeout=0.05),
    tool(nap, name="slow_read", retries=1, timeout=0.05, idempotent=True),
]
