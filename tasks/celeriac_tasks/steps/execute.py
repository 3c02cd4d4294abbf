"""The life of every step: claim it, do its work under a lease, and leave no failure unanswered."""

from dataclasses import replace
from typing import Any

from celeriac.errors import StoreError
from celeriac.store.steps import Step, ToolStep, claim, new_token
from celeriac_tasks.mcp.tools import McpUnavailableError
from celeriac_tasks.policies.retries import backoff
from celeriac_tasks.runtime.job import Job
from celeriac_tasks.runtime.leases import Lease, LeaseLostError
from celeriac_tasks.runtime.logs import describe, log_failure
from celeriac_tasks.runtime.services import Runtime
from celeriac_tasks.steps import summary, tool, turn
from celeriac_tasks.tracing.setup import spans_of

KINDS = {"turn": turn, "tool": tool, "summarize": summary, "merge": summary}
_MCP_RETRIES = 6


def execute(runtime: Runtime, step_id: str, published: int) -> str:
    """Returns a word for Flower to show."""
    namespace, seconds = runtime.settings.namespace, runtime.settings.lease_seconds
    token, traced = new_token(), spans_of(runtime) is not None
    step = runtime.store(claim, namespace, step_id, published, token, seconds, runtime.views, traced)
    if step is None:
        return "not needed"
    lease = Lease(step_id, token)
    runtime.heartbeat.add(lease)
    try:
        if agent := runtime.agents.get(step.agent_id):
            _work(Job(runtime, agent, step, lease))
        else:
            _pass_on(runtime, step)
    except LeaseLostError:
        return "released"
    finally:
        runtime.heartbeat.remove(lease)
    return "done"


def _work(job: Job[Any]) -> None:
    step, kind = job.step, KINDS[job.step.kind]
    if job.agent.hooks:
        job.runtime.deliver_events(step.run_id)
    try:
        # A call that comes back to collect a delegated run has had its span.
        if isinstance(step, ToolStep) and (spans := spans_of(job.runtime)) and not step.child_id:
            spans.execute_tool(step, lambda: kind.run(job))
        else:
            kind.run(job)
    except StoreError:
        raise
    except Exception as error:
        step.discard_changes()
        if isinstance(error, McpUnavailableError) and (tries := step.note.mcp) < _MCP_RETRIES:
            job.retry_later(describe(error), backoff(tries), replace(step.note, mcp=tries + 1))
        else:
            log_failure(f"Step {step.id} failed", error)
            kind.fail(job, describe(error))


def _pass_on(runtime: Runtime, step: Step) -> None:
    """This worker's agents file lacks the agent. During a rolling deploy another worker's may have it."""
    if runtime.store(runtime.deployment.knows_agent, step.agent_id):
        runtime.store(step.defer, 0.1, step.failures, step.note)
    else:
        known = ", ".join(sorted(runtime.agents))
        runtime.store(step.fail_run, f"Unknown agent {step.agent_id!r}. The workers have: {known}")
