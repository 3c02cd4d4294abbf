"""Sends a request with the bytes of the attachments that its model takes, and a note for each other."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from celeriac.attachments.stored import described, label
from celeriac.messages import Message
from celeriac.store.sessions import SessionOps
from celeriac.store.steps import TurnStep
from celeriac_tasks.providers.base import ModelReply, ModelRequest, OnText, ProviderError
from celeriac_tasks.runtime.job import Job
from celeriac_tasks.runtime.logs import describe
from celeriac_tasks.runtime.models import Model

Takes = Callable[[str], bool]


def complete(job: Job[Any], model: Model, request: ModelRequest, on_text: OnText) -> ModelReply:
    """The model's reply. If its server refuses the attachments, it is asked again with notes."""
    if not any(message.attachments for message in request.messages):
        return model.provider.complete(request, on_text)
    step: TurnStep = job.step
    if model.label in step.state.text_only:
        reason = "The server has refused this run's attachments"
    else:
        takes = getattr(model.provider, "takes", _takes_none)
        sent = _prepared(job, model, request, takes, "The provider takes no attachment of this type")
        try:
            return model.provider.complete(sent, on_text)
        except ProviderError as error:
            if error.source != "attachment" or not any(message.attachments for message in sent.messages):
                raise
            reason = describe(error)
        step.set_state(replace(step.state, text_only=[*step.state.text_only, model.label]))
    return model.provider.complete(_prepared(job, model, request, _takes_none, reason), on_text)


def _takes_none(media_type: str) -> bool:
    return False


def _prepared(
    job: Job[TurnStep], model: Model, request: ModelRequest, takes: Takes, reason: str
) -> ModelRequest:
    _report(job.step, model, request, takes, reason)
    messages = [_with_notes(message, takes) for message in request.messages]
    session = SessionOps(job.step.namespace, job.step.session_id)
    return replace(request, messages=job.runtime.store(session.with_data, messages))


def _with_notes(message: Message, takes: Takes) -> Message:
    notes = [
        f"[Attachment not shown, since this model cannot take it: {label(each)}]"
        for each in message.attachments
        if not takes(each.media_type)
    ]
    if not notes:
        return message
    taken = tuple(each for each in message.attachments if takes(each.media_type))
    return replace(message, text="\n".join(filter(None, [message.text, *notes])), attachments=taken)


def _report(step: TurnStep, model: Model, request: ModelRequest, takes: Takes, reason: str) -> None:
    """Say which attachments the model does not get, unless the run's last such event said the same."""
    omitted = [
        described(each) for m in request.messages for each in m.attachments if not takes(each.media_type)
    ]
    identity = ascii((model.label, [each.digest for each in omitted]))
    fingerprint = hashlib.sha256(identity.encode()).hexdigest()[:16]
    if not omitted or fingerprint == step.state.omitted:
        return
    step.set_state(replace(step.state, omitted=fingerprint))
    listed = [{"name": each.name, "media_type": each.media_type, "size": each.size} for each in omitted]
    step.emit("attachments_omitted", {"model": model.label, "attachments": listed, "reason": reason})
