"""A turn: decide what to send, call the model, commit what it said."""

from dataclasses import replace

from celeriac._support.codec import usage_to_dict
from celeriac.config.models import Limits
from celeriac.store.steps import TurnStep
from celeriac_tasks.context import ContextManager
from celeriac_tasks.context.base import ContextError, Send, Situation, Summarize
from celeriac_tasks.context.memory import Memory
from celeriac_tasks.policies import budgets, loop_guard
from celeriac_tasks.policies.finalize import Stage
from celeriac_tasks.policies.retries import backoff
from celeriac_tasks.providers.base import ModelRequest, ProviderError
from celeriac_tasks.providers.plain_text import as_plain_text
from celeriac_tasks.runtime.job import Job
from celeriac_tasks.runtime.logs import describe
from celeriac_tasks.steps import outages, replies, summary
from celeriac_tasks.steps.model_calls import call_model


def run(job: Job[TurnStep]) -> None:
    """Fit the context to the window, ask the model, and commit its reply."""
    step = job.step
    limits = _set_limits(job)
    if job.agent.config.loop_guard and loop_guard.intervene(step):
        return job.commit(step.next_turn)
    if outages.join(job, job.agent.chain):
        return None
    choice = _choose_model(job)
    model, context = job.agent.models[choice], job.agent.toolkit.contexts[choice]
    if step.instructions:
        context = context.with_instructions(step.instructions)

    situation = _situation(job)
    plan = context.prepare(situation)
    _remember(step, situation.memory, plan.memory)
    _adopt(job, plan)
    if isinstance(plan, Summarize):
        return summary.release(job, plan.jobs, choice)

    try:
        reply, milliseconds = call_model(
            job, job.agent.chain, model, _request(job, plan), plan.estimated_tokens, show_text=True
        )
        report = {"turn": step.turns + 1, "model": model.label, "duration_ms": milliseconds}
        sizes = {"estimated_tokens": plan.estimated_tokens, "trigger_tokens": context.trigger}
        step.emit("model_call", {**report, **sizes, "usage": usage_to_dict(reply.usage)})
        _remember(step, plan.memory, context.observe(plan.memory, plan.estimated_tokens, reply.usage))
        message = replies.usable(reply)
    except ProviderError as error:
        return _recover(job, error, choice, context, plan)
    return replies.commit(job, message, limits)


def fail(job: Job[TurnStep], reason: str) -> None:
    """End the run with this error."""
    job.commit(job.step.fail_run, reason)


def _set_limits(job: Job[TurnStep]) -> Limits:
    """Hand the store the limits that it enforces. Only workers have the agents file, so a turn does this."""
    step, agent = job.step, job.agent
    limits = budgets.limits_of(step.run, agent.config.limits)
    hooks = bool(agent.hooks) or step.run.hooks
    if step.configure(hooks, limits.max_total_tokens, limits.max_cost, limits.timeout_seconds):
        job.commit(step.record)
        if limits.max_cost:
            budgets.require_prices(agent.config, job.runtime.configs)
    return limits


def _choose_model(job: Job[TurnStep]) -> int:
    """The run's model. The probes of an outage try each in turn, since any of them may come back first."""
    step, count = job.step, len(job.agent.models)
    if step.probe:
        step.set_state(replace(step.state, model=(step.probe - 1) % count))
    return step.state.model % count


def _situation(job: Job[TurnStep]) -> Situation:
    step = job.step
    memory = Memory.decode(step.memory)
    archive = job.runtime.archive(step.session_id)
    return Situation(step.run_id, step.view.messages, memory, archive.originals, summary.outcomes(step))


def _remember(step: TurnStep, before: Memory, after: Memory) -> None:
    if after is not before and after != before:
        step.remember(after.encode())


def _adopt(job: Job[TurnStep], plan: Send | Summarize) -> None:
    """Take over what context management changed."""
    step = job.step
    step.use_parts()
    stored = None
    if isinstance(plan, Send):
        if plan.context is not None:
            step.set_context(plan.context)
        if plan.summary is not None:
            stored = step.add_summary(plan.summary)
    for kind, data in plan.events:
        if kind == "summarization" and stored:
            step.emit(kind, {**data, "summary": None}, stored)
        else:
            step.emit(kind, data)
    # A summary was paid for, so it is saved before a call that may take long. Hooks hear of it in time.
    if stored or (plan.events and job.agent.hooks):
        job.commit(step.record)


def _request(job: Job[TurnStep], plan: Send) -> ModelRequest:
    agent, stage = job.agent, job.step.state.stage
    reasoning_cap = agent.config.compress_reasoning_text
    return ModelRequest(
        "\n\n".join(filter(None, [agent.instructions, job.step.instructions])),
        as_plain_text(plan.messages) if stage == Stage.PLAIN_TEXT else plan.messages,
        () if stage == Stage.PLAIN_TEXT else agent.toolkit.schemas,
        allow_tools=stage == Stage.OPEN,
        preserve_reasoning_as_text=agent.config.preserve_reasoning_as_text,
        reasoning_text_chars=reasoning_cap.min_chars if reasoning_cap else None,
    )


def _recover(
    job: Job[TurnStep], error: ProviderError, choice: int, context: ContextManager, plan: Send
) -> None:
    """Compact harder, wait, turn to the next model or give up, by the kind of error."""
    step, reason = job.step, describe(error)
    step.emit("text_reset", {})
    if error.kind == "overflow":
        try:
            _remember(step, plan.memory, context.overflowed(plan.memory, plan.estimated_tokens, reason))
        except ContextError as final:
            return fail(job, describe(final))
        return job.retry_later(reason, 0, step.note)
    if error.kind == "fatal":
        return fail(job, reason)
    return _retry(job, error, choice)


def _retry(job: Job[TurnStep], error: ProviderError, choice: int) -> None:
    """Try the model again, then each fallback, and then wait for one of them to come back."""
    step, chain, reason = job.step, job.agent.chain, describe(error)
    model, note = chain.models[choice], step.note
    patient = outages.is_worth_waiting_for(job, chain, error)
    probing = patient and bool(step.probe)
    has_fallback = choice + 1 < len(chain.models) and not probing
    if patient and not has_fallback:
        outages.count(job, chain, error)
    if patient and outages.has_waited_enough(job):
        return fail(
            job, f"{model.label} still failed after {chain.retry_seconds:g} seconds. The last error: {reason}"
        )
    if note.retries < model.config.max_retries and not probing:
        seconds = backoff(note.retries, error.retry_after)
        return job.retry_later(reason, seconds, replace(note, retries=note.retries + 1))
    if has_fallback:
        step.set_state(replace(step.state, model=choice + 1))
        step.emit("fallback", {"model": chain.models[choice + 1].label, "reason": reason})
        return job.commit(step.defer, 0, step.failures + 1, replace(note, retries=0))
    if patient:
        step.set_state(replace(step.state, model=0))
        return outages.wait(job, chain, error)
    return fail(job, f"{model.label} failed {note.retries + 1} times in a row. The last error: {reason}")
