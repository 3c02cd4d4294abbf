"""What a turn does when its model call gave no usable reply."""

from dataclasses import replace

from celeriac.store.steps import TurnStep
from celeriac_tasks.policies.retries import backoff
from celeriac_tasks.providers.base import ProviderError
from celeriac_tasks.runtime.job import Job
from celeriac_tasks.runtime.logs import describe
from celeriac_tasks.steps import outages


def choose_model(job: Job[TurnStep]) -> int:
    """The run's model. The probes of an outage try each in turn, since any of them may come back first."""
    step = job.step
    if step.probe:
        usable = _usable(job) or [0]
        step.set_state(replace(step.state, model=usable[(step.probe - 1) % len(usable)]))
    return step.state.model % len(job.agent.models)


def drop_model(job: Job[TurnStep], error: ProviderError, choice: int) -> None:
    """Do without a model that is retired or has no credit. One that was only down gets another chance."""
    step = job.step
    step.set_state(replace(step.state, gone=[*step.state.gone, choice]))
    usable = _usable(job)
    if not usable:
        return job.commit(step.fail_run, describe(error))
    step.forget_recovery()  # This answer says nothing of the models that the others wait for.
    return _fall_back(job, next((each for each in usable if each > choice), usable[0]), describe(error))


def retry(job: Job[TurnStep], error: ProviderError, choice: int) -> None:
    """Try the model again, then each fallback, and then wait for one of them to come back."""
    step, chain, reason = job.step, job.agent.chain, describe(error)
    model, note, usable = chain.models[choice], step.note, _usable(job) or [choice]
    patient = outages.is_worth_waiting_for(job, chain, error)
    probing = patient and bool(step.probe)
    fallbacks = [] if probing else [each for each in usable if each > choice]
    if patient and not fallbacks:
        outages.count(job, chain, error)
    if patient and outages.has_waited_enough(job):
        problem = f"{model.label} still failed after {chain.retry_seconds:g} seconds"
        return job.commit(step.fail_run, f"{problem}. The last error: {reason}")
    if note.retries < model.config.max_retries and not probing:
        seconds = backoff(note.retries, error.retry_after)
        return job.retry_later(reason, seconds, replace(note, retries=note.retries + 1))
    if fallbacks:
        return _fall_back(job, fallbacks[0], reason)
    if patient:
        step.set_state(replace(step.state, model=usable[0]))
        return outages.wait(job, chain, error)
    problem = f"{model.label} failed {note.retries + 1} times in a row"
    return job.commit(step.fail_run, f"{problem}. The last error: {reason}")


def _usable(job: Job[TurnStep]) -> list[int]:
    return [each for each in range(len(job.agent.models)) if each not in job.step.state.gone]


def _fall_back(job: Job[TurnStep], choice: int, reason: str) -> None:
    step = job.step
    step.set_state(replace(step.state, model=choice, doubted=""))
    step.emit("fallback", {"model": job.agent.models[choice].label, "reason": reason})
    job.commit(step.defer, 0, step.failures + 1, replace(step.note, retries=0))
