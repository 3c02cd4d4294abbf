"""The Celery tasks of the steps. A message names a step, and the store says what that step is."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from celery import Celery

from celeriac_workers.celery_app import states
from celeriac_workers.celery_app.pool import current_chain

if TYPE_CHECKING:
    from celeriac_tasks.runtime.services import Runtime

TASK_NAMES = ("celeriac.turn", "celeriac.tool", "celeriac.summarize", "celeriac.merge", "celeriac.finish")
"""They run the same function. The names tell the kinds of step apart in Flower and in logs."""

TASK_OPTIONS = {
    "ignore_result": True,
    "store_errors_even_if_ignored": False,
    "throws": (states.StepFailedError,),
    "autoretry_for": (),
    "Request": states.StepRequest,
    "acks_late": True,
    "acks_on_failure": True,
    "acks_on_failure_or_timeout": True,
    "rate_limit": None,
    "time_limit": None,
    "soft_time_limit": None,
}
"""A step has its own time-outs, rate limits and retries, and its result is in the store."""


def add_tasks(app: Celery, runtime: Callable[[], "Runtime"]) -> None:
    """Register the tasks with `app`. `runtime` is not called until one of them runs."""

    def run_step(step_id: str, published: int) -> str:
        from celeriac_tasks.steps.execute import execute

        chain = current_chain()
        try:
            outcome = execute(runtime(), step_id, published, chain)
        except BaseException as error:
            if isinstance(error, Exception) or not chain:  # In other pools this may be a signal's doing.
                raise
            # Celery would neither end the task nor acknowledge it, and the slot would be gone for good.
            raise RuntimeError(f"The step raised {type(error).__name__}") from error
        if states.must_exit.is_set():
            states.exit_with(outcome)
        return states.conclude(outcome)

    for name in TASK_NAMES:
        app.task(name=name, shared=False, typing=False, **TASK_OPTIONS)(run_step)
