"""What one message came to, as a Celery state and a line with no text of the conversation."""

from typing import Literal, NamedTuple

from celeriac.errors import NotFoundError
from celeriac.store import ids
from celeriac.store.runs import RunOps
from celeriac.store.steps import Step
from celeriac_tasks.runtime.services import Runtime
from celeriac_tasks.steps.reasons import limit_in, public_reason

State = Literal["SUCCESS", "FAILURE", "RETRY", "REVOKED"]

_MOST_NAMES = 5
_AFTER_FAILURE = {
    "turn": "The run failed",
    "tool": "The call failed, and the model was told",
    "summarize": "The summary was given up",
    "merge": "The merge was given up",
    "finish": "on_finish was given up",
}
_PARKED = {
    "worker/acquire": "parked: waits for a permit of the model",
    "worker/confirm": "parked: waits for an approval, a permit or another queue",
}
_DONE = {
    "worker/answer": "answered",
    "worker/await": "parked: waits for the summary that is being prepared",
    "worker/suspend": "deferred: waits for its result",
    "worker/close_finish": "on_finish was called",
}


class Outcome(NamedTuple):
    """How Celery and Flower are to show an attempt at a step."""

    state: State
    line: str


def of_commit(step: Step) -> Outcome:
    """For an attempt that ended with a commit. It asks the store nothing."""
    account = step.account
    if account.failure is not None:
        reason = public_reason(step, account.failure, "see `celeriac inspect`")
        return Outcome("FAILURE", f"{_AFTER_FAILURE[step.kind]}: {reason}")
    if account.retry is not None:
        reason = public_reason(step, account.retry, "the model's reply could not be used")
        when = f"in {account.delay:.1f} s" if account.delay else "next"
        if account.outage:
            when = "when the model is back"
        return Outcome("RETRY", f"Attempt {step.attempt} failed: {reason}. Another task tries {when}")
    return Outcome("SUCCESS", "; ".join(filter(None, [_work_done(step), _spent(step)])))


def of_lost_claim(runtime: Runtime, step: Step) -> Outcome:
    """For an attempt whose step was taken from it."""
    if step.account.parked:
        return Outcome("SUCCESS", _PARKED[step.account.script])
    return _of_ended_run(runtime, step.id) or Outcome("SUCCESS", "released: the step went to another worker")


def of_no_claim(runtime: Runtime, step_id: str) -> Outcome:
    """For a message whose step was taken or gone."""
    return _of_ended_run(runtime, step_id) or Outcome("SUCCESS", "not needed: the step is taken or done")


def _of_ended_run(runtime: Runtime, step_id: str) -> Outcome | None:
    run_id = ids.run_of(step_id)
    if step_id.startswith(f"{run_id}-f"):  # A finish step outlives its run.
        return None
    try:
        info = runtime.store(RunOps(runtime.settings.namespace, run_id).info)
    except NotFoundError:
        return None
    if info.status == "cancelled":
        return Outcome("REVOKED", "The run was cancelled")
    if limit := limit_in(info.error):
        return Outcome("FAILURE", f"The run failed: it reached {limit}")
    return None


def _work_done(step: Step) -> str:
    account = step.account
    match account.script:
        case "worker/advance":
            return _released(account.calls, account.summaries)
        case "worker/complete":
            verb = "returned" if step.kind == "tool" else "wrote"
            return f"{verb} {_counted(account.characters, 'character')}"
        case "worker/delegate":
            return f"delegated to run {account.child}"
        case "worker/defer" if account.outage:
            return "parked: waits for the model to come back"
        case "worker/defer":
            return "passed on: this worker lacks the agent or the tool"
    return _DONE.get(account.script, "done")


def _released(calls: list[str], summaries: int) -> str:
    if not calls:
        return f"started {_counted(summaries, 'summary step')}" if summaries else "another turn follows"
    names = list(dict.fromkeys(calls))
    more = ", ..." if len(names) > _MOST_NAMES else ""
    return f"{_counted(len(calls), 'tool call')} ({', '.join(names[:_MOST_NAMES])}{more})"


def _spent(step: Step) -> str | None:
    if not (usage := step.account.usage):
        return None
    cost = f", ${usage.cost:.4f}" if usage.cost else ""
    return f"{usage.input_tokens:,} tokens in, {usage.output_tokens:,} out{cost}"


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
