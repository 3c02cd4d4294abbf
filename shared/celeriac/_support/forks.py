"""State that a forked process must not share with its parent."""

import os
from collections.abc import Callable


def after_fork(reset: Callable[[], object]) -> None:
    """Call `reset` in each child process. Windows has no fork, and no way to ask for this."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=reset)
