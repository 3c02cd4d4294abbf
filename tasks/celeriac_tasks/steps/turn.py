"""A turn: decide what to send, call the model, commit what it said."""

from collections.abc import Sequence
from dataclasses import replace

from celeriac._support.codec import usage_to_dict
from celeriac.config.models import Limits
from celeriac.messages import Message
from celeriac.store.steps import TurnStep
from celeriac_tasks.context import ContextManager
from celeriac_tasks.context.base import ContextError, Send, Situation, Summarize
from celeriac_tasks.context.memory import Memory
from celeriac_tasks.policies import budgets, loop_guard
from celeriac_tasks.policies.finalize import Stage
from celeriac_tasks.providers.base import ModelReply, ModelRequest, ProviderError
from celeriac_tasks.providers.plain_text import as_plain_text
from celeriac_tasks.runtime.job import Job
from celeriac_tasks.runtime.logs import describe
from celeriac_tasks.runtime.models import Model
from celeriac_tasks.steps import attachments, capacity, outages, recovery, replies, summary
from celeriac_tasks.steps.model_calls import call_model
from celeriac_tasks.steps.reasons import blame


def run(job: Job[TurnStep]) -> None:
    """Fit the context to the window, ask the model, and commit its reply."""
    step = job.step
    limits = _set_limits(job)
    if step.run.summarizes:
        return _only_summarize(job)
    if job.agent.config.loop_guard and loop_guard.intervene(step):
        return job.commit(step.next_turn)
    if outages.join(job, job.agent.chain):
        return None
    choice = recovery.choose_model(job)
    model, context = job.agent.models[choice], job.agent.toolkit(job.step.deps).contexts[choice]
    if step.instructions:
        context = context.with_instructions(step.instructions)
    context = attachments.counted_as_sent(context, step, model)

    situation = _situation(job)
    try:
        plan = context.prepare(situation)
    except ContextError:
        if not step.state.doubted:
            raise
        step.remember(context.acquitted(situation.memory).encode())
        return _doubt_attachments(job, model, situation.messages, step.state.doubted)
    _remember(step, situation.memory, plan.memory)
    _adopt(job, plan, choice)
    if isinstance(plan, Summarize):
        return summary.release(job, plan.jobs, choice)

    try:
        reply, milliseconds = call_model(
            job, job.agent.chain, model, _request(job, plan), plan.estimated_tokens, show_text=True
        )
        report = {"turn": step.turns + 1, "model": model.label, "duration_ms": milliseconds}
        sizes = {"estimated_tokens": plan.estimated_tokens, "trigger_tokens": context.trigger}
        step.emit("model_call", {**report, **sizes, "usage": usage_to_dict(reply.usage)})
        _learn(step, model, context, plan, reply)
        replies.check(reply, plan.messages)
    except ProviderError as error:
        blame(step, error)
        return _recover(job, error, choice, context, plan)
    return replies.commit(job, reply, limits)


def fail(job: Job[TurnStep], reason: str) -> None:
    """End the run with this error."""
    job.commit(job.step.fail_run, reason)


def _only_summarize(job: Job[TurnStep]) -> None:
    """The turn of a run from `client.summarize`, which answers with the session's summary."""
    step, strategy = job.step, job.agent.config.context.strategy
    if strategy != "summarize":
        return fail(job, f"Agent {step.agent_id!r} makes no summaries: its context.strategy is {strategy}")
    situation = replace(_situation(job), on_demand=True)
    plan = job.agent.local_toolkit.contexts[0].prepare(situation)
    _remember(step, situation.memory, plan.memory)
    _adopt(job, plan, 0)
    if isinstance(plan, Summarize):
        return summary.release(job, plan.jobs, 0)
    return job.commit(step.answer_with_text, plan.memory.summary or "")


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


def _situation(job: Job[TurnStep]) -> Situation:
    step = job.step
    memory = Memory.decode(step.memory)
    archive = job.runtime.archive(step.session_id)
    is_ending = step.state.stage != Stage.OPEN
    return Situation(
        step.run_id,
        step.view.messages,
        memory,
        archive.originals,
        parts=None if step.parts is None else summary.outcomes(step.parts),
        may_start_ahead=step.may_start_ahead and not (is_ending or summary.would_hold_up_turns(job)),
        ahead_is_open=bool(step.round and step.round.is_open),
        ahead_parts=summary.outcomes(step.round.outcomes) if step.round else (),
    )


def _remember(step: TurnStep, before: Memory, after: Memory) -> None:
    if after is not before and after != before:
        step.remember(after.encode())


def _adopt(job: Job[TurnStep], plan: Send | Summarize, choice: int) -> None:
    """Take over what context management changed."""
    step = job.step
    step.use_parts()
    ahead = plan.ahead
    if ahead or (step.round and not (plan.memory.ahead and plan.memory.ahead.is_out)):
        step.set_round(summary.orders(ahead, choice))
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
    if stored or ahead or (plan.events and job.agent.hooks):
        job.commit(step.record)


def _request(job: Job[TurnStep], plan: Send) -> ModelRequest:
    agent, stage = job.agent, job.step.state.stage
    toolkit = agent.toolkit(job.step.deps)
    reasoning_cap = agent.config.compress_reasoning_text
    return ModelRequest(
        "\n\n".join(filter(None, [toolkit.instructions, job.step.instructions])),
        as_plain_text(plan.messages) if stage == Stage.PLAIN_TEXT else plan.messages,
        () if stage == Stage.PLAIN_TEXT else toolkit.schemas,
        allow_tools=stage == Stage.OPEN,
        preserve_reasoning_as_text=agent.config.preserve_reasoning_as_text,
        reasoning_text_chars=reasoning_cap.min_chars if reasoning_cap else None,
        output_schema=agent.output.schema if agent.output else None,
    )


def _learn(step: TurnStep, model: Model, context: ContextManager, plan: Send, reply: ModelReply) -> None:
    """Take in what a reply shows about sizes. Raises an overflow if the window was too small for it."""
    usage = reply.usage
    capacity.note_answer(model, plan, usage)
    if step.state.doubted:
        step.set_state(replace(step.state, doubted=""))
    memory = context.observe(plan.memory, plan.estimated_tokens, usage)
    if window := capacity.served_window(model, plan):
        memory = context.confined(memory, window)
    _remember(step, plan.memory, memory)
    if 0 < window < plan.estimated_tokens:
        raise ProviderError(
            "overflow",
            f"Ollama runs {model.config.name} with a window of {window} tokens, and cuts what is longer. "
            "Raise OLLAMA_CONTEXT_LENGTH on its server",
        )
    if reply.finish == "length" and context.lacked_room(usage):
        raise ProviderError(
            "overflow", f"The reply was cut off when it filled the window, at {usage.total_tokens} tokens"
        )


def _recover(
    job: Job[TurnStep], error: ProviderError, choice: int, context: ContextManager, plan: Send
) -> None:
    """Compact harder, wait, turn to the next model or give up, by the kind of error."""
    step, model, reason = job.step, job.agent.models[choice], describe(error)
    step.emit("text_reset", {})
    if error.kind == "overflow":
        return _shorten(job, context, plan, reason)
    if error.kind != "fatal":
        return recovery.retry(job, error, choice)
    if error.source == "model":
        return recovery.drop_model(job, error, choice)
    if error.source == "attachment" and attachments.withhold(step, model, plan.messages, reason):
        return job.commit(step.next_turn)
    if step.state.doubted:  # The smaller request did not pass either, so the session keeps its room.
        step.remember(context.acquitted(plan.memory).encode())
    if error.source != "unexplained":
        return fail(job, reason)
    if not step.state.doubted and capacity.is_largest_yet(model, plan):
        return _doubt(job, model, context, plan, reason)
    return _doubt_attachments(job, model, plan.messages, reason)


def _shorten(job: Job[TurnStep], context: ContextManager, plan: Send, reason: str) -> None:
    step = job.step
    # What this attempt has learned stays, but an answer that was of no use does not end a row of refusals.
    memory = replace(Memory.decode(step.memory), refusal=plan.memory.refusal)
    try:
        step.remember(context.overflowed(memory, step.run_id, plan.estimated_tokens, reason).encode())
    except ContextError as final:
        return fail(job, describe(final))
    step.set_state(replace(step.state, doubted=""))
    return job.retry_later(reason, 0, step.note)


def _doubt(job: Job[TurnStep], model: Model, context: ContextManager, plan: Send, reason: str) -> None:
    """The server may mean that the request is too long, so try once with half of it."""
    step = job.step
    try:
        memory = context.overflowed(plan.memory, step.run_id, plan.estimated_tokens, reason, halve=True)
    except ContextError:
        return _doubt_attachments(job, model, plan.messages, reason)
    step.remember(memory.encode())
    # Lua parses the run's state, and takes no lone surrogate.
    step.set_state(replace(step.state, doubted=reason.encode(errors="replace").decode()))
    return job.retry_later(reason, 0, step.note)


def _doubt_attachments(job: Job[TurnStep], model: Model, messages: Sequence[Message], reason: str) -> None:
    """Unknown words may also mean that the model reads only text. Else the run fails in those words."""
    step = job.step
    if not (
        attachments.may_be_at_fault(step, messages) and attachments.withhold(step, model, messages, reason)
    ):
        return fail(job, reason)
    step.set_state(replace(step.state, doubted=""))
    return job.commit(step.next_turn)
