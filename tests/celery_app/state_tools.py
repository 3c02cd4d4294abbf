"""Code for workers that fails with text which Flower must not show."""

import os
import signal
from pathlib import Path

from celeriac import ToolContext, tool
from tests.support.toolbox import echo, note


def quote(text: str) -> str:
    """Raise an error that quotes the argument."""
    raise KeyError(text)


def freeze(context: ToolContext) -> None:
    """Stop every thread of the process, as native code that keeps the interpreter's lock does."""
    note(context, "start")
    os.kill(os.getpid(), signal.SIGSTOP)


def fail_once(result):
    mark = Path(os.environ["TEST_FOLDER"], f"{result.run_id}.tried")
    if not mark.exists():
        mark.touch()
        raise KeyError(result.run_id)


TOOLS = [quote, freeze, tool(echo, name="echo_elsewhere", queue="elsewhere")]
