"""What a model's reply leads to: tool calls, a repair, or the end of the run."""

from dataclasses import replace

from celeriac._support.bounds import MAX_CALLS_PER_TURN
from celeriac._support.codec import dumps
from celeriac.config.models import Limits
from celeriac.messages import Message, ToolCall, result_of
from celeriac.store.runs import with_execution_ids
from celeriac.store.steps import TurnStep
from celeriac_tasks.policies.budgets import keep_call_limits
from celeriac_tasks.policies.calls import plan_call
from celeriac_tasks.policies.finalize import ANSWER_NOW, Stage, add_notice
from celeriac_tasks.policies.output import InvalidAnswerError
from celeriac_tasks.providers.base import ModelReply, ProviderError
from celeriac_tasks.runtime.job import Job


def usable(reply: ModelReply) -> Message:
    """The reply's message, unless it only looks like an answer."""
    message, calls = reply.message, reply.message.tool_calls
    if reply.finish == "refusal":
        raise ProviderError(
            "fatal", "The model refused to answer" + (message.text and f": {message.text[:500]}")
        )
    if len(calls) > MAX_CALLS_PER_TURN:
        raise ProviderError(
            "fatal",
            f"The model made {len(calls):,} tool calls in one turn; the limit is {MAX_CALLS_PER_TURN:,}",
        )
    if reply.finish == "length":
        if not calls:
            raise ProviderError(
                "fatal",
                "The model's reply was cut off at its length limit. "
                "Raise the limit on output tokens in the model's options",
            )
        # Some providers close the JSON of a call that they cut off, so it parses and is still incomplete.
        cut = replace(
            calls[-1], arguments={}, malformed=calls[-1].malformed or dumps(calls[-1].arguments).decode()
        )
        return replace(message, tool_calls=(*calls[:-1], cut))
    if not calls and not message.text.strip():
        raise ProviderError("transient", "The model's reply was empty", source="reply")
    return message


def commit(job: Job[TurnStep], message: Message, limits: Limits) -> None:
    """Store the reply, and release its calls or end the run with it."""
    step = job.step
    message = with_execution_ids(message, step.run_id, step.length)
    seq = step.append(message)
    if message.tool_calls:
        _release_calls(job, message.tool_calls, seq, limits)
    else:
        _answer(job, message.text, seq)


def _answer(job: Job[TurnStep], text: str, seq: int) -> None:
    step, agent = job.step, job.agent
    step.count_turn()
    try:
        output = agent.output.parse(text) if agent.output else None
    except InvalidAnswerError as error:
        repairs = step.state.repairs
        add_notice(step, f"Your answer does not fit the schema: {error}. Reply with the corrected JSON only.")
        if repairs >= agent.config.output_repairs:
            reason = f"The answer does not fit {agent.config.output} after {repairs} repairs: {error}"
            return job.commit(step.fail_run, reason)
        step.set_state(replace(step.state, repairs=repairs + 1))
        step.emit("text_reset", {})
        step.emit("retry", {"step": step.id, "attempt": repairs + 2, "reason": str(error), "delay_ms": 0})
        return job.commit(step.next_turn)
    return job.commit(step.answer, seq, output)


def _release_calls(job: Job[TurnStep], calls: tuple[ToolCall, ...], origin: int, limits: Limits) -> None:
    """Run the calls that fit the budget, and answer the others at once."""
    step = job.step
    stage = step.state.stage
    room = max(0, limits.max_tool_calls - step.tool_calls) if stage == Stage.OPEN else 0
    fitting, skipped = calls[:room], calls[room:]
    step.count_turn(len(fitting))
    keep_call_limits(step, limits)
    for _ in fitting:
        step.append(None)
    reason = (
        "tool use is over for this run"
        if stage
        else f"the limit of {limits.max_tool_calls} tool calls is reached"
    )
    for call in skipped:
        step.append(result_of(call, f"This call was skipped: {reason}.", is_error=True))
        step.emit("tool_call", {"phase": "skipped", "execution_id": call.execution_id}, origin)
    if skipped and stage == Stage.PLAIN_TEXT:
        return job.commit(
            step.fail_run, "The model kept calling tools after it was told twice to answer directly"
        )
    if skipped:
        add_notice(step, f"Some calls were skipped: {reason}. {ANSWER_NOW}")
        step.set_state(replace(step.state, stage=stage + 1))
        if stage == Stage.OPEN:
            step.emit("tool_limit_finalize", {"max_tool_calls": limits.max_tool_calls})
    tools = job.agent.toolkit.tools
    steps = [plan_call(call, tools.get(call.name)) for call in fitting]
    return job.commit(step.run_tools, steps, origin, limits.max_parallel_tools)
