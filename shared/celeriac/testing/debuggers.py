"""Keeps the time spent at a breakpoint out of a tool's time-out."""

import math
import sys
import traceback
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import TypeVar

T = TypeVar("T")
_SLICE_SECONDS = 0.25


class PatientQueue(SimpleQueue[T]):
    """Its time-outs stand still while a debugger holds a thread."""

    def get(self, block: bool = True, timeout: float | None = None) -> T:
        """Counts slices and not the clock, because an editor's debugger stops this thread too."""
        left = math.inf if timeout is None else timeout
        while block and left > 0:
            seconds = min(left, _SLICE_SECONDS)
            with suppress(Empty):
                return super().get(timeout=seconds)
            if not _is_paused():
                left -= seconds
        return super().get(block=False)


def _is_paused() -> bool:
    """pdb and its kin wait under `bdb`. The debuggers of PyCharm and VS Code wait in `do_wait_suspend`."""
    return any(
        frame.f_globals.get("__name__") == "bdb" or frame.f_code.co_name == "do_wait_suspend"
        for innermost in sys._current_frames().values()
        for frame, _ in traceback.walk_stack(innermost)
    )
