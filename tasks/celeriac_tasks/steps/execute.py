"""The life of every step: claim it, do its work under a lease, and leave no failure unanswered."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Protocol

from celeriac._support.redaction import keeping_secret
from celeriac.errors import StoreError
from celeriac.store.steps import Bid, Step, Successor, Terms, ToolStep, claim, claimed
from celeriac_tasks.mcp.tools import McpUnavailableError
from celeriac_tasks.policies.retries import backoff
from celeriac_tasks.runtime.job import Job
from celeriac_tasks.runtime.leases import Lease, LeaseLostError
from celeriac_tasks.runtime.logs import describe, log_failure
from celeriac_tasks.runtime.offers import pass_on_agent
from celeriac_tasks.runtime.services import Runtime
from celeriac_tasks.steps import finish, outcomes, summary, tool, turn
from celeriac_tasks.steps.outcomes import Outcome
from celeriac_tasks.steps.reasons import blame
from celeriac_tasks.tracing.setup import spans_of

KINDS = {"turn": turn, "tool": tool, "summarize": summary, "merge": summary, "finish": finish}
_MCP_RETRIES = 6


class Handoff(Protocol):
    """A worker's slot that can see to the steps which a commit claims."""

    successors: list[Successor]
    """Before a step, at most the one that it is. After it, those that it claimed."""

    def bid(self, terms: Terms, most: int) -> Bid | None:
        """A bid for up to `most` of the run's next steps, unless they should go through the queue."""


def execute(runtime: Runtime, step_id: str, published: int, handoff: Handoff | None = None) -> Outcome:
    """Do the step that a message names, and return what came of it."""
    namespace = runtime.settings.namespace
    step: Step | None
    if handoff and handoff.successors:
        won = handoff.successors.pop()
        terms, step = won.terms, claimed(namespace, won.terms, won.reply)
    else:
        terms = _terms(runtime)
        step = runtime.store(claim, namespace, step_id, published, terms)
    if step is None:
        return outcomes.of_no_claim(runtime, step_id)
    if handoff:
        step.make_bid = lambda most: handoff.bid(_terms(runtime), most)
    lease = Lease(step_id, step.token, terms.asked_at)
    runtime.heartbeat.add(lease)
    try:
        if agent := runtime.agents.get(step.agent_id):
            with keeping_secret(step.deps) if step.deps else nullcontext():
                _work(Job(runtime, agent, step, lease))
        else:
            pass_on_agent(runtime, step)
            if step.account.script == "worker/close_finish":
                step.account.failure = f"Unknown agent {step.agent_id!r}"
    except LeaseLostError:
        return outcomes.of_lost_claim(runtime, step)
    finally:
        runtime.heartbeat.remove(lease)
        if handoff:
            handoff.successors = step.successors
    return outcomes.of_commit(step)


def _terms(runtime: Runtime) -> Terms:
    traced = spans_of(runtime) is not None
    return Terms(runtime.settings.lease_seconds, runtime.views, traced, runtime.holder, runtime.takes_turns)


def _work(job: Job[Any]) -> None:
    step, kind = job.step, KINDS[job.step.kind]
    try:
        # A call that comes back to collect its result has had its span.
        if isinstance(step, ToolStep) and (spans := spans_of(job.runtime)) and not step.comes_back:
            spans.execute_tool(step, lambda: kind.run(job))
        else:
            kind.run(job)
    except StoreError:
        raise
    except Exception as error:
        step.discard_changes()
        blame(step, error)
        if isinstance(error, McpUnavailableError) and (tries := step.note.mcp) < _MCP_RETRIES:
            job.retry_later(describe(error), backoff(tries), replace(step.note, mcp=tries + 1))
        else:
            log_failure(f"Step {step.id} failed", error)
            kind.fail(job, describe(error))
