"""A tool step: run one call, and turn whatever happens into a result for the model."""

import time

from celeriac._support.bounds import MAX_TOOL_OUTPUT_CHARS
from celeriac._support.excerpts import head_and_tail
from celeriac._support.redaction import redact
from celeriac.messages import ToolCall, result_of
from celeriac.store import ids
from celeriac.store.records import StepNote
from celeriac.store.runs import RunOps
from celeriac.store.steps import ToolStep
from celeriac.tools import Tool, ToolContext, ToolError, render_result
from celeriac_tasks.context.outputs import cap_output
from celeriac_tasks.mcp.tools import McpUnavailableError
from celeriac_tasks.policies import delegation
from celeriac_tasks.policies.retries import backoff
from celeriac_tasks.runtime.calling import RunningCall, TimedOutError
from celeriac_tasks.runtime.job import Job
from celeriac_tasks.runtime.logs import describe, log_failure

_SECONDS_TO_STOP = 1.0


def run(job: Job[ToolStep]) -> None:
    """Check the arguments, make the call, and commit its result."""
    step = job.step
    if step.child_id:
        return _collect_child(job, step.child_id)
    call = step.call
    context = ToolContext(step.agent_id, step.session_id, step.run_id, step.id, step.attempt)
    try:
        tool = _find(job, call)
        function = tool.bind(call.arguments, context)
        if isinstance(tool, delegation.DelegateTool):
            return _delegate(job, *delegation.check_request(job.agent.config, step.run.ancestors, function()))
    except ToolError as error:
        return fail(job, describe(error))

    running = RunningCall(function, tool.is_async, job.lease)
    try:
        return _await_result(job, tool, running, context)
    finally:
        replace_process = job.runtime.replace_process
        if replace_process and context.cancelled and running.outlives(_SECONDS_TO_STOP):
            replace_process()


def fail(job: Job[ToolStep], reason: str, started: float | None = None) -> None:
    """Answer the call with an error. The run goes on."""
    _commit(
        job, f"Error: {reason}", is_error=True, started=started, cap=job.agent.config.max_tool_output_chars
    )


def _find(job: Job[ToolStep], call: ToolCall) -> Tool:
    tools = job.agent.toolkit.tools
    if call.name not in tools:
        raise ToolError(f"Unknown tool {call.name!r}. The tools are: {', '.join(tools) or 'none'}")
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
        text = render_result(running.result(tool.timeout, context.stop))
    except ToolError as error:
        return _commit(job, f"Error: {redact(str(error))}", is_error=True, started=started, cap=cap)
    except McpUnavailableError:
        raise
    except TimedOutError:
        reason = f"The call timed out after {tool.timeout:g} seconds"
        if not tool.idempotent:
            return fail(job, f"{reason}. Its outcome is unknown", started)
    except Exception as error:
        log_failure(f"Tool {tool.name} failed in step {job.step.id}", error)
        reason = describe(error)
    else:
        return _commit(job, text, is_error=False, started=started, cap=cap)
    if (retries := job.step.note.retries) < tool.retries:
        return job.retry_later(reason, backoff(retries), StepNote(retries=retries + 1))
    return fail(job, reason, started)


def _delegate(job: Job[ToolStep], agent_id: str, prompt: str) -> None:
    child_id = ids.new_id()
    job.step.emit("delegation", {"execution_id": job.step.id, "agent_id": agent_id, "run_id": child_id})
    job.commit(job.step.delegate, child_id, agent_id, prompt)


def _collect_child(job: Job[ToolStep], child_id: str) -> None:
    _, result = job.runtime.store(RunOps(job.step.namespace, child_id).result)
    if result and result.status == "completed":
        _commit(job, result.content, is_error=False)
    else:
        fail(job, f"The delegated run did not complete: {(result and result.error) or 'it was cancelled'}")


def _commit(
    job: Job[ToolStep], text: str, *, is_error: bool, started: float | None = None, cap: int | None = None
) -> None:
    step = job.step
    if len(text) > MAX_TOOL_OUTPUT_CHARS:
        marker = f"\n[truncated: the output had {len(text):,} characters, and {MAX_TOOL_OUTPUT_CHARS:,} are kept]\n"
        text = head_and_tail(text, MAX_TOOL_OUTPUT_CHARS, marker)
    excerpt = cap_output(text, cap, step.id) if cap and len(text) > cap else None
    step.set_result(result_of(step.call, text, is_error=is_error), excerpt)
    milliseconds = step.elapsed_ms + (round((time.monotonic() - started) * 1000) if started else 0)
    phase = "error" if is_error else "success"
    step.emit(
        "tool_call", {"phase": phase, "execution_id": step.id, "duration_ms": milliseconds}, step.origin
    )
    job.commit(step.complete)
