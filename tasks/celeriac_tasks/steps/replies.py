"""What a model's reply leads to: tool calls, a repair, or the end of the run."""

from collections.abc import Sequence
from dataclasses import replace

from celeriac._support.bounds import MAX_CALLS_PER_TURN
from celeriac.config.models import Limits
from celeriac.messages import Message, ToolCall, result_of
from celeriac.store.runs import with_execution_ids
from celeriac.store.steps import TurnStep
from celeriac_tasks.policies.budgets import keep_call_limits
from celeriac_tasks.policies.calls import mark_cut, plan_release
from celeriac_tasks.policies.finalize import ANSWER_NOW, Stage, add_notice
from celeriac_tasks.policies.output import InvalidAnswerError
from celeriac_tasks.providers.base import ModelReply, ProviderError
from celeriac_tasks.runtime.job import Job

_MOST_PAUSES = 20
_NUDGE = "Your reply was empty. Go on from the tool results above, and give your answer."


def check(reply: ModelReply, sent: Sequence[Message]) -> None:
    """Raise `ProviderError` for a reply to `sent` that nothing can be made of."""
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
    # A model that says nothing to a tool's result will do so again, so that calls for a nudge instead.
    if _is_empty(reply) and not (sent and sent[-1].role == "tool"):
        raise ProviderError("transient", "The model's reply was empty", source="reply")


def commit(job: Job[TurnStep], reply: ModelReply, limits: Limits) -> None:
    """Store the reply, and release its calls, go on from it or end the run with it."""
    step, message = job.step, reply.message
    if _is_empty(reply):
        add_notice(step, _NUDGE)
        return _ask_again(job, "The model's reply was empty", step.attempt + 1)
    if reply.finish == "length":
        if not message.tool_calls:
            return _fail_cut_off(job, message.text)
        *whole, last = message.tool_calls
        message = replace(message, tool_calls=(*whole, mark_cut(last)))
    if reply.finish == "paused" and not message.tool_calls:
        return _go_on(job, message)
    if step.state.pauses:
        step.set_state(replace(step.state, pauses=0))
    message = with_execution_ids(message, step.run_id, step.length)
    seq = step.append(message)
    if message.tool_calls:
        return _release_calls(job, message.tool_calls, seq, limits)
    return _answer(job, message.text, seq)


def _is_empty(reply: ModelReply) -> bool:
    message = reply.message
    return reply.finish not in ("length", "paused") and not message.tool_calls and not message.text.strip()


def _ask_again(job: Job[TurnStep], reason: str, attempt: int) -> None:
    step = job.step
    step.emit("text_reset", {})
    step.emit("retry", {"step": step.id, "attempt": attempt, "reason": reason, "delay_ms": 0})
    job.commit(step.next_turn)


def _fail_cut_off(job: Job[TurnStep], text: str) -> None:
    reason = (
        "The model's reply was cut off at its length limit. "
        "Raise the limit on output tokens in the model's options"
    )
    job.commit(job.step.fail_with_text, reason, text)


def _go_on(job: Job[TurnStep], message: Message) -> None:
    """The provider paused its own tools' work, and goes on when it gets the message back."""
    step = job.step
    if step.state.pauses >= _MOST_PAUSES:
        reason = f"The provider paused its reply more than {_MOST_PAUSES} times in a row"
        return job.commit(step.fail_with_text, reason, message.text)
    step.append(message)
    step.count_turn()
    step.set_state(replace(step.state, pauses=step.state.pauses + 1))
    return job.commit(step.next_turn)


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
        return _ask_again(job, str(error), repairs + 2)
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
    tools = job.agent.toolkit(job.step.deps).tools
    steps = [plan_release(call, tools.get(call.name), step) for call in fitting]
    return job.commit(step.run_tools, steps, origin, limits.max_parallel_tools)
