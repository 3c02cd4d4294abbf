"""A tool step: run one call, and turn whatever happens into a result for the model."""

import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from celeriac._support.bounds import MAX_TOOL_OUTPUT_CHARS
from celeriac._support.codec import loads
from celeriac._support.excerpts import head_and_tail
from celeriac._support.redaction import redact
from celeriac.attachments.stored import sift
from celeriac.errors import StoreError
from celeriac.messages import ToolCall, result_of
from celeriac.store import ids
from celeriac.store.records import StepNote
from celeriac.store.runs import RunOps
from celeriac.store.steps import ToolStep
from celeriac.tokens import json_text
from celeriac.tools import Deferred, Tool, ToolContext, ToolError
from celeriac.tools.exact_numbers import exact_arguments
from celeriac.tools.rendering import Output, render
from celeriac_tasks.context.outputs import cap_output
from celeriac_tasks.mcp.tools import McpUnavailableError
from celeriac_tasks.policies import delegation
from celeriac_tasks.policies.calls import UNKNOWN, may_be_stricter, plan_call, was_cut
from celeriac_tasks.policies.retries import backoff
from celeriac_tasks.runtime import offers
from celeriac_tasks.runtime.calling import RunningCall, TimedOutError, in_background
from celeriac_tasks.runtime.job import Job
from celeriac_tasks.runtime.leases import LeaseLostError, heartbeat_interval
from celeriac_tasks.runtime.logs import describe, log_failure
from celeriac_tasks.steps.reasons import blame

_SECONDS_TO_STOP = 1.0
# A claim that is older than this is checked again, since the run may have been cancelled meanwhile.
# A busy worker needs a tenth of a second for any reply, so a stricter check would only add to its load.
_FRESH_SECONDS = 0.25


def run(job: Job[ToolStep]) -> None:
    """Check the arguments, make the call, and commit its result."""
    step = job.step
    if step.child_id:
        return _collect_child(job, step.child_id)
    if step.comes_back:
        return _collect_answer(job)
    metadata = loads(step.run.metadata) if step.run.metadata else {}
    context = ToolContext(
        step.agent_id, step.session_id, step.run_id, step.id, step.attempt, deps=step.deps, metadata=metadata
    )
    try:
        if _is_left_to_another_worker(job):
            return None
        tool = _find(job, step.call)
        function = tool.bind(step.call.arguments if step.edited else exact_arguments(step.call), context)
        if isinstance(tool, delegation.DelegateTool):
            return _delegate(job, function())
        _confirm(job, tool)
    except ToolError as error:
        blame(step, error)
        return fail(job, describe(error))
    except LeaseLostError:
        job.runtime.store(step.linger, 0)
        raise

    running = RunningCall(function, tool.is_async, job.lease, partial(render, stop=context.stop))
    try:
        return _await_result(job, tool, running, context)
    except LeaseLostError:
        context.stop.set()
        raise
    finally:
        if context.cancelled:
            _see_off(job, running)


def _is_left_to_another_worker(job: Job[ToolStep]) -> bool:
    """During a deploy, the tool may be one that only other workers have."""
    step, runtime = job.step, job.runtime
    if step.call.name in job.agent.toolkit(job.step.deps).tools:
        return False
    offer = offers.tool_offer(step.agent_id, step.call.name)
    exists = step.label != UNKNOWN or runtime.store(runtime.deployment.was_offered, offer)
    return exists and offers.pass_on(runtime, step)


def _confirm(job: Job[ToolStep], tool: Tool) -> None:
    """Return only if the call may start now, under both this worker's rules and those it was released with."""
    step = job.step
    if step.may_have_run and not tool.idempotent:
        raise ToolError(
            "An earlier attempt at this call did not end, so its outcome is unknown. It was not run again."
        )
    plan = plan_call(step.call, tool)
    if step.label != UNKNOWN and plan.queue != step.queue:
        plan = replace(plan, queue=step.queue)  # Two workers that disagree would pass it back and forth.
    if may_be_stricter(plan, step) or time.monotonic() - job.lease.asked_at > _FRESH_SECONDS:
        job.commit(step.confirm, plan)


def _see_off(job: Job[ToolStep], running: RunningCall) -> None:
    """Nobody waits for the call any more, but it keeps its permit until it has really ended."""
    step, runtime = job.step, job.runtime
    if runtime.replace_process and running.outlives(_SECONDS_TO_STOP):
        runtime.store(step.linger, _SECONDS_TO_STOP / 4)
        runtime.replace_process()

    def keep_permit() -> None:
        lease = runtime.settings.lease_seconds
        with suppress(StoreError):
            while running.outlives(heartbeat_interval(lease)):
                runtime.store(step.linger, lease)
            runtime.store(step.linger, 0)

    if step.gate:
        in_background(keep_permit)


def fail(job: Job[ToolStep], reason: str, started: float | None = None) -> None:
    """Answer the call with an error. The run goes on."""
    cap = job.agent.config.max_tool_output_chars
    _commit(job, Output(f"Error: {reason}"), is_error=True, started=started, cap=cap)


def _find(job: Job[ToolStep], call: ToolCall) -> Tool:
    tools = job.agent.toolkit(job.step.deps).tools
    if call.name not in tools:
        raise ToolError(f"Unknown tool {call.name!r}. The tools are: {', '.join(tools) or 'none'}")
    if was_cut(call):
        raise ToolError(
            "The call did not run: your reply was cut off at its length limit. Send less at once: "
            "shorter arguments, or the work split over several turns."
        )
    if call.malformed is not None:
        received = head_and_tail(call.malformed, 300, " [...] ")
        raise ToolError(
            f"The call did not run: its arguments were not a complete JSON object. Received: {received}"
        )
    return tools[call.name]


def _await_result(job: Job[ToolStep], tool: Tool, running: RunningCall, context: ToolContext) -> None:
    started = time.monotonic()
    cap = tool.max_output_chars or job.agent.config.max_tool_output_chars
    try:
        output = running.result(tool.timeout, context.stop)
    except ToolError as error:
        blame(job.step, error)
        return _commit(job, Output(f"Error: {redact(str(error))}"), is_error=True, started=started, cap=cap)
    except Deferred as deferral:
        job.step.emit("call_deferred", {"execution_id": job.step.id}, job.step.origin)
        return job.commit(job.step.suspend, deferral.timeout)
    except McpUnavailableError:
        raise
    except TimedOutError:
        reason = f"The call timed out after {tool.timeout:g} seconds"
        job.runtime.store(job.step.linger, job.runtime.settings.lease_seconds)
        if not (tool.idempotent and job.step.idempotent):
            return fail(job, f"{reason}. Its outcome is unknown", started)
    except Exception as error:
        log_failure(f"Tool {tool.name} failed in step {job.step.id}", error)
        blame(job.step, error)
        reason = describe(error)
    else:
        return _commit(job, output, is_error=False, started=started, cap=cap)
    if (retries := job.step.note.retries) < tool.retries:
        note = StepNote(retries=retries + 1, unsure=job.step.note.unsure or context.cancelled)
        return job.retry_later(reason, backoff(retries), note)
    return fail(job, reason, started)


def _delegate(job: Job[ToolStep], request: tuple[str, str]) -> None:
    step, runtime = job.step, job.runtime
    if request[0] not in job.agent.config.delegates:
        offer = offers.delegate_offer(step.agent_id, request[0])
        if runtime.store(runtime.deployment.was_offered, offer) and offers.pass_on(runtime, step):
            return
    agent_id, prompt = delegation.check_request(job.agent.config, step.run.ancestors, request)
    child_id = ids.new_id()
    job.step.emit("delegation", {"execution_id": job.step.id, "agent_id": agent_id, "run_id": child_id})
    job.commit(job.step.delegate, child_id, agent_id, prompt)


def _collect_child(job: Job[ToolStep], child_id: str) -> None:
    _, result = job.runtime.store(RunOps(job.step.namespace, child_id).result)
    if result and result.status == "completed":
        _commit(job, Output(result.content), is_error=False)
    else:
        fail(job, f"The delegated run did not complete: {(result and result.error) or 'it was cancelled'}")


def _collect_answer(job: Job[ToolStep]) -> None:
    answer = job.step.answer
    if answer is None:
        return fail(job, "The result of this call did not come in time. Its outcome is unknown")
    tool = job.agent.local_toolkit.tools.get(job.step.call.name)
    cap = (tool and tool.max_output_chars) or job.agent.config.max_tool_output_chars
    job.step.account.cause = "it was resolved with an error"
    return _commit(job, Output(answer.text, answer.attachments), is_error=answer.is_error, cap=cap)


def _commit(
    job: Job[ToolStep],
    output: Output,
    *,
    is_error: bool,
    started: float | None = None,
    cap: int | None = None,
) -> None:
    step = job.step
    step.account.characters = len(output.text)
    step.account.failure = output.text.removeprefix("Error: ") if is_error else None
    attachments, notes = sift(output.attachments)
    text = "\n".join(filter(None, [output.text, *notes]))
    if step.edited:
        text = f"[This call was approved with other arguments: {json_text(step.call.arguments)}]\n{text}"
    if len(text) > MAX_TOOL_OUTPUT_CHARS:
        marker = f"\n[truncated: the output had {len(text):,} characters, and {MAX_TOOL_OUTPUT_CHARS:,} are kept]\n"
        text = head_and_tail(text, MAX_TOOL_OUTPUT_CHARS, marker)
    excerpt = cap_output(text, cap, step.id) if cap and len(text) > cap else None
    result = result_of(step.call, text, is_error=is_error)
    step.set_result(replace(result, attachments=attachments) if attachments else result, excerpt)
    milliseconds = step.elapsed_ms + (round((time.monotonic() - started) * 1000) if started else 0)
    phase = "error" if is_error else "success"
    report: dict[str, Any] = {"phase": phase, "execution_id": step.id, "duration_ms": milliseconds}
    if step.edited:
        report["args"] = step.call.arguments
    step.emit("tool_call", report, step.origin)
    job.commit(step.complete)
