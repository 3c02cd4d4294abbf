"""A finish step: give an ended run's result to its agent's `on_finish`."""

import inspect
import threading
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

from celeriac.results import Result
from celeriac.store.steps import FinishStep
from celeriac.tools import DEFAULT_TIMEOUT
from celeriac_tasks.policies.retries import backoff
from celeriac_tasks.runtime import offers
from celeriac_tasks.runtime.calling import RunningCall, wait_for
from celeriac_tasks.runtime.job import Job
from celeriac_tasks.runtime.logs import logger

# The back-off levels out at 30 to 60 seconds, so this is about three days.
_MOST_ATTEMPTS = 6000


def run(job: Job[FinishStep]) -> None:
    """Call the function, or send the task. An exception comes back through `fail`."""
    step, receiver = job.step, job.agent.on_finish
    if receiver is None:
        if offers.pass_on(job.runtime, step):
            return
        logger.warning(
            "No worker has an on_finish for agent %s, so it missed run %s", step.agent_id, step.run_id
        )
        step.account.failure = step.account.cause = "no worker has one for the agent"
    else:
        call = RunningCall(partial(_hand_over, receiver, step.result), False, job.lease)
        call.result(DEFAULT_TIMEOUT, threading.Event())
    job.commit(step.close)


def fail(job: Job[FinishStep], reason: str) -> None:
    """Try again later, for some days."""
    step = job.step
    if step.failures < _MOST_ATTEMPTS:
        step.account.retry = reason
        return job.commit(step.defer, backoff(step.failures), step.failures + 1)
    logger.error("Giving up the on_finish of agent %s for run %s: %s", step.agent_id, step.run_id, reason)
    step.account.failure = reason
    return job.commit(step.close)


def _hand_over(receiver: Callable[[Any], Any], result: Result) -> None:
    if send := getattr(receiver, "apply_async", None):
        # The answer stays out of Flower's list of arguments.
        send((asdict(result),), argsrepr=f"(run={result.run_id}, status={result.status})")
    elif inspect.isawaitable(pending := receiver(result)):
        wait_for(pending)
