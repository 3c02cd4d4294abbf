"""A summary step: one call to the summary model, for a chunk or for a merge."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from celeriac._support.codec import build, usage_to_dict
from celeriac.messages import Message, Usage
from celeriac.store.steps import SummaryStep, TurnStep
from celeriac.tokens import EstimatingCounter
from celeriac_tasks.context import summarizer
from celeriac_tasks.context.base import SummaryJob, SummaryPart
from celeriac_tasks.policies.retries import backoff
from celeriac_tasks.providers.base import ModelReply, ModelRequest, ProviderError
from celeriac_tasks.runtime.job import Job
from celeriac_tasks.runtime.logs import describe
from celeriac_tasks.runtime.models import Chain
from celeriac_tasks.steps import outages
from celeriac_tasks.steps.model_calls import call_model
from celeriac_tasks.steps.reasons import blame

_BAD_REPLY_RETRIES = 2


@dataclass(frozen=True, slots=True)
class _Order:
    """A summary step's payload."""

    instructions: str
    prompt: str
    model: int
    """Which of the agent's models the turn was using."""


def release(job: Job[TurnStep], jobs: Sequence[SummaryJob], choice: int) -> None:
    """End a turn with a round of summary steps. With no jobs, it waits for the round ahead."""
    if jobs:
        job.commit(job.step.run_summaries, orders(jobs, choice))
    else:
        job.commit(job.step.await_round, job.runtime.settings.lease_seconds)


def would_hold_up_turns(job: Job[TurnStep]) -> bool:
    """Whether a summary call would take the only permit of the model that the run is using."""
    choice = job.step.state.model % len(job.agent.models)
    gate, own = job.agent.models[choice].gate, job.agent.summary_models[choice].gate
    return bool(gate and own and gate.name == own.name and gate.concurrency == 1)


def orders(jobs: Sequence[SummaryJob], choice: int) -> list[tuple[str, dict[str, Any]]]:
    """The kind and payload of each job's step."""
    return [(each.kind, asdict(_Order(each.instructions, each.prompt, choice))) for each in jobs]


def outcomes(stored: Sequence[Mapping[str, Any]]) -> list[SummaryPart]:
    """What a round came to."""
    return list(map(_read_part, stored))


def _read_part(stored: Mapping[str, Any]) -> SummaryPart:
    overflow = stored.get("overflow")
    refused = overflow if isinstance(overflow, str) else ""
    usage = build(Usage, stored["usage"])
    return SummaryPart(stored["text"], usage, stored.get("error", ""), bool(overflow), refused)


def _write_part(part: SummaryPart) -> dict[str, Any]:
    """Workers of format 1 refuse any other key, so the refused prompt stands for a true `overflow`."""
    usage, overflow = usage_to_dict(part.usage), part.refused or part.overflow
    return {"text": part.text, "usage": usage, "error": part.error, "overflow": overflow}


def run(job: Job[SummaryStep]) -> None:
    """Call the summary model, and leave its text or its failure for the next turn."""
    step, agent = job.step, job.agent
    order, note = build(_Order, step.payload), step.note
    choice = (order.model + note.fallbacks) % len(agent.models)
    chain, model = agent.summary_chains[choice], agent.summary_models[choice]
    if outages.join(job, chain):
        return None
    length = agent.config.context.summary.max_tokens
    tokens = EstimatingCounter().count_string(order.instructions + order.prompt)
    room = note.room or summarizer.first_room(model.config, length, tokens)
    request = ModelRequest(order.instructions, [Message("user", order.prompt)], max_tokens=room)
    try:
        reply, milliseconds = call_model(job, chain, model, request, tokens, show_text=False)
    except ProviderError as error:
        blame(step, error)
        return _recover(job, chain, error)

    report = {"kind": step.kind, "duration_ms": milliseconds, "usage": usage_to_dict(reply.usage)}
    step.emit("summary_call", {**report, "ahead": True} if step.is_ahead else report)
    spent = note.usage + reply.usage
    if not (flaw := _flaw(reply, length)):
        text = agent.local_toolkit.contexts[choice].clip_summary(reply.message.text)
        return _complete(job, SummaryPart(text, spent))
    if note.bad >= _BAD_REPLY_RETRIES:
        return _complete(job, SummaryPart(None, spent, flaw))
    if reply.finish == "length":
        room = summarizer.more_room(room)
    return job.retry_later(flaw, 0, replace(note, bad=note.bad + 1, room=room, usage=spent))


def fail(job: Job[SummaryStep], reason: str) -> None:
    """Give the step up. The next turn compacts without a summary."""
    _complete(job, SummaryPart(None, job.step.note.usage, reason))


def _recover(job: Job[SummaryStep], chain: Chain, error: ProviderError) -> None:
    note, agent = job.step.note, job.agent
    has_fallback = not agent.config.context.summary.model and note.fallbacks + 1 < len(agent.models)
    if error.source == "model" and has_fallback:
        return job.retry_later(describe(error), 0, replace(note, retries=0, fallbacks=note.fallbacks + 1))
    patient = outages.is_worth_waiting_for(job, chain, error)
    if patient:
        outages.count(job, chain, error)
    if error.kind in ("throttled", "transient") and not outages.has_waited_enough(job):
        if note.retries < chain.models[0].config.max_retries and not (patient and job.step.probe):
            seconds = backoff(note.retries, error.retry_after)
            return job.retry_later(describe(error), seconds, replace(note, retries=note.retries + 1))
        if patient:
            return outages.wait(job, chain, error)
    overflow = error.kind == "overflow"
    refused = build(_Order, job.step.payload).prompt if overflow else ""
    return _complete(job, SummaryPart(None, note.usage, describe(error), overflow, refused))


def _flaw(reply: ModelReply, length: int) -> str | None:
    if reply.message.tool_calls:
        return "The summary model called a tool"
    if reply.finish == "refusal":
        return "The summary model refused"
    if not reply.message.text.strip():
        return "The summary model's reply was empty"
    if reply.finish == "length" and summarizer.is_stunted(reply.message.text, reply.usage, length):
        return "The summary model's reply was cut off"
    return None


def _complete(job: Job[SummaryStep], part: SummaryPart) -> None:
    job.step.account.characters = len(part.text or "")
    job.step.account.failure = part.error if part.text is None else None
    job.commit(job.step.complete, _write_part(part))
