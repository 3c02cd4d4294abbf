"""Gives Celery what a step came to as the task's state, without making it send anything again."""

import os
import re
import threading
import time
from typing import TYPE_CHECKING, Any

from celery import signals
from celery.exceptions import Ignore, Retry, WorkerLostError
from celery.worker.request import Request

from celeriac_workers.celery_app.pool import current_chain

if TYPE_CHECKING:
    from celeriac_tasks.steps.outcomes import Outcome

# A process that ends to stop a hung tool can tell its parent nothing but its exit code.
_EXIT_CODES = {"FAILURE": 111, "RETRY": 112, "REVOKED": 113, "SUCCESS": 114}
_EXIT = re.compile(r"exitcode (\d+)")
_SECONDS_TO_STOP = 5

must_exit = threading.Event()
"""Set in a pool process whose tool hangs. The process ends with its step."""


class StepFailedError(Exception):
    """A failure that the store has dealt with. The tasks list it in `throws`, so no traceback is logged."""


class _TriedAgain(Retry):  # type: ignore[misc]
    """Raised directly, `Retry` sends no message. The store sends the next attempt's."""

    def __repr__(self) -> str:
        # The threads pool reports this exception, and prefork its `exc`.
        return repr(self.exc)


class _Cancelled(Ignore):  # type: ignore[misc]
    """Celery has no exception for a revoked task, so `StepRequest` announces it."""


def conclude(outcome: "Outcome") -> str:
    """Return the task's result, or raise what gives it its state."""
    match outcome.state:
        case "FAILURE":
            raise StepFailedError(outcome.line)
        case "RETRY":
            raise _TriedAgain(outcome.line, StepFailedError(outcome.line))
        case "REVOKED":
            raise _Cancelled(outcome.line)
    return outcome.line


def exit_with(outcome: "Outcome") -> None:
    """End this pool process, so that its parent still reports the right state."""
    os._exit(_EXIT_CODES[outcome.state])


class StepRequest(Request):  # type: ignore[misc]
    """A step's message, in the worker's main process."""

    def acknowledge(self) -> None:
        """Leave that to the end of the thread's chain, if it has one."""
        if (chain := current_chain()) and not chain.acknowledge:
            chain.acknowledge = super().acknowledge
        else:
            super().acknowledge()

    def terminate(self, pool: Any, signal: Any = None) -> None:
        """Cancel the run, which stops the step.

        Threads take no signal, and a pool process may have gone on to another run's step when one
        arrives. So only a process that is still stuck some seconds later gets it.
        """
        from celeriac_tasks.runtime.calling import in_background

        kill = super().terminate

        def stop() -> None:
            self.task.cancel_runs([self.id])
            time.sleep(_SECONDS_TO_STOP)
            if not self.acknowledged and self.worker_pid not in (None, os.getpid()):
                kill(pool, signal)

        in_background(stop)

    def on_failure(self, exc_info: Any, send_failed_event: bool = True, return_ok: bool = False) -> None:
        """Announce the states that Celery cannot tell from the exception."""
        error = getattr(exc_info.exception, "exc", None) or exc_info.exception
        state = "REVOKED" if isinstance(error, _Cancelled) else _state_in_exit(error)
        if state is None:
            super().on_failure(exc_info, send_failed_event=send_failed_event, return_ok=return_ok)
            return
        is_announced = self.acknowledged  # By Celery, if `terminate` sent its signal.
        exc_info.exception = Ignore()  # Celery only acknowledges it.
        super().on_failure(exc_info, send_failed_event=False, return_ok=True)
        if not is_announced:
            self._announce(state)

    def _announce(self, state: str) -> None:
        if state == "REVOKED":
            details = {"terminated": True, "signum": None, "expired": False}
            self.send_event("task-revoked", **details)
            context = type(self.task.request)(self.request_dict, args=self.args, kwargs=self.kwargs)
            signals.task_revoked.send(self.task, request=context, **details)
        elif state == "SUCCESS":
            self.send_event("task-succeeded", result="'released: its process was replaced'", runtime=0)
        else:
            error = StepFailedError("The call timed out, and its process was replaced")
            kind = "task-retried" if state == "RETRY" else "task-failed"
            self.send_event(kind, exception=repr(error), traceback=None)


def _state_in_exit(error: BaseException) -> str | None:
    if not isinstance(error, WorkerLostError) or not (found := _EXIT.search(str(error))):
        return None
    return next((state for state, code in _EXIT_CODES.items() if code == int(found[1])), None)
