"""A summary step: one call to the summary model, for a chunk or for a merge."""

from typing import Any

from celeriac._support.codec import usage_to_dict
from celeriac.messages import Message, Usage
from celeriac.store.steps import BatchStep
from celeriac.tokens import count_approx_tokens
from celeriac_tasks.policies.retries import backoff
from celeriac_tasks.providers.base import ModelReply, ModelRequest, ProviderError
from celeriac_tasks.runtime.job import Job
from celeriac_tasks.runtime.logs import describe
from celeriac_tasks.steps.model_calls import call_model

_BAD_REPLY_RETRIES = 2
# A reasoning model can spend its whole allowance before it writes a word.
_MORE_ROOM = 3


def run(job: Job[BatchStep]) -> None:
    step, agent = job.step, job.agent
    choice = step.payload["model"] % len(agent.models)
    model = agent.summary_models[choice]
    note: dict[str, Any] = {
        "room": agent.config.context.summary.max_tokens,
        "retries": 0,
        "bad": 0,
        **step.note,
    }
    request = ModelRequest(
        step.payload["instructions"], [Message("user", step.payload["prompt"])], max_tokens=note["room"]
    )
    tokens = count_approx_tokens(request.instructions + step.payload["prompt"])
    try:
        reply, milliseconds = call_model(job, model, request, tokens, show_text=False)
    except ProviderError as error:
        if error.kind in ("throttled", "transient") and note["retries"] < model.config.max_retries:
            seconds = backoff(note["retries"], error.retry_after)
            return job.retry_later(describe(error), seconds, {**note, "retries": note["retries"] + 1})
        return _complete(job, note, None, error=describe(error), overflow=error.kind == "overflow")

    step.emit(
        "summary_call", {"kind": step.kind, "duration_ms": milliseconds, "usage": usage_to_dict(reply.usage)}
    )
    note["usage"] = usage_to_dict(Usage(**note.get("usage", {})) + reply.usage)
    if not (flaw := _flaw(reply)):
        return _complete(job, note, agent.local_toolkit.contexts[choice].clip_summary(reply.message.text))
    if note["bad"] >= _BAD_REPLY_RETRIES:
        return _complete(job, note, None, error=flaw)
    room = note["room"] * (_MORE_ROOM if reply.finish == "length" else 1)
    return job.retry_later(flaw, 0, {**note, "bad": note["bad"] + 1, "room": room})


def fail(job: Job[BatchStep], reason: str) -> None:
    _complete(job, job.step.note, None, error=reason)


def _flaw(reply: ModelReply) -> str | None:
    if reply.message.tool_calls:
        return "The summary model called a tool"
    if reply.finish == "refusal":
        return "The summary model refused"
    if not reply.message.text.strip():
        return "The summary model's reply was empty"
    return None


def _complete(job: Job[BatchStep], note: dict[str, Any], text: str | None, **failure: Any) -> None:
    job.commit(job.step.complete, {"text": text, "usage": note.get("usage", {}), **failure})
