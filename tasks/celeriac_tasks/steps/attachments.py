"""Sends a request with the bytes of the attachments that its model takes, and a note for each other."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from celeriac.attachments import Attachment
from celeriac.attachments.stored import StoredAttachment, described, label
from celeriac.messages import Message
from celeriac.store.sessions import SessionOps
from celeriac.store.steps import TurnStep
from celeriac_tasks.context import ContextManager
from celeriac_tasks.providers.base import ModelReply, ModelRequest, OnText
from celeriac_tasks.providers.wire import phrases
from celeriac_tasks.providers.wire.media import AttachmentLimits, kind_of
from celeriac_tasks.runtime.job import Job
from celeriac_tasks.runtime.models import Model


class _Verdict(NamedTuple):
    """Whether one attachment of a request is sent."""

    place: int
    """The index of its message."""
    attachment: StoredAttachment
    objection: str | None


class _Rules:
    """What one model takes in one run."""

    def __init__(self, step: TurnStep, model: Model) -> None:
        self._model = model
        self._refused = set(step.state.refused)
        self._takes = getattr(model.provider, "takes", lambda media_type: False)
        limits = getattr(model.provider, "attachment_limits", None)
        self._limits = limits if isinstance(limits, AttachmentLimits) else AttachmentLimits()

    def shows(self, attachment: Attachment) -> bool:
        """Whether the model would get this attachment, were it the only one."""
        return not self._objection(described(attachment), Counter())

    def judge(self, messages: Sequence[Message]) -> list[_Verdict]:
        """A verdict on each attachment, in order. Where only so many are allowed, the newest go."""
        verdicts: list[_Verdict] = []
        taken: Counter[str] = Counter()
        for place, message in reversed(list(enumerate(messages))):
            own = []
            for attachment in map(described, message.attachments):
                objection = self._objection(attachment, taken)
                taken[kind_of(attachment)] += not objection
                own.append(_Verdict(place, attachment, objection))
            verdicts[:0] = own
        return verdicts

    def _objection(self, attachment: StoredAttachment, taken: Counter[str]) -> str | None:
        if not self._takes(attachment.media_type):
            return "The provider takes no attachment of this type"
        if self._refused & {_file_mark(self._model, attachment), _kind_mark(self._model, attachment)}:
            return "The server has refused it in this run"
        limit = self._limits.broken_by(attachment, taken)
        return limit and f"The provider's limit is {limit}"


def counted_as_sent(context: ContextManager, step: TurnStep, model: Model) -> ContextManager:
    """Rules under which an attachment that the model will not get takes only the room of its note."""
    attached = [each for message in step.view.messages for each in message.attachments]
    if not attached:
        return context
    shows = _Rules(step, model).shows
    return context if all(map(shows, attached)) else context.showing(shows)


def complete(job: Job[Any], model: Model, request: ModelRequest, on_text: OnText) -> ModelReply:
    """The model's reply to a request whose attachments have yet to be loaded."""
    if not any(message.attachments for message in request.messages):
        return model.provider.complete(request, on_text)
    step: TurnStep = job.step
    verdicts = _Rules(step, model).judge(request.messages)
    _report(step, model, verdicts)
    messages = list(request.messages)
    for place in {verdict.place for verdict in verdicts if verdict.objection}:
        messages[place] = _with_notes(messages[place], [each for each in verdicts if each.place == place])
    loaded = job.runtime.store(SessionOps(step.namespace, step.session_id).with_data, messages)
    return model.provider.complete(replace(request, messages=loaded), on_text)


def withhold(step: TurnStep, model: Model, messages: Sequence[Message], complaint: str) -> bool:
    """Keep what the server seems to have refused out of the run's later requests.

    Returns:
        False if the refused request had no attachment, so that asking again is of no use.
    """
    sent = [verdict for verdict in _Rules(step, model).judge(messages) if not verdict.objection]
    if not sent:
        return False
    if phrases.BAD_FILE.search(complaint):
        marks = {_file_mark(model, each) for each in _suspects(sent, messages, step.run_id, complaint)}
    else:  # Many servers that take images take no PDF, and their words seldom say which they mean.
        documents = [each for each in sent if kind_of(each.attachment) == "document"]
        marks = {_kind_mark(model, (documents or sent)[0].attachment)}
    step.set_state(replace(step.state, refused=[*step.state.refused, *sorted(marks)]))
    _report(step, model, _Rules(step, model).judge(messages), complaint)
    return True


def may_be_at_fault(step: TurnStep, messages: Sequence[Message]) -> bool:
    """Whether a refusal in unknown words may be about attachments: some have not passed in this run."""
    return any(message.attachments for message in messages[_last_answer(messages, step.run_id) + 1 :])


def _last_answer(messages: Sequence[Message], run_id: str) -> int:
    return max(
        (n for n, m in enumerate(messages) if m.role == "assistant" and m.run_id == run_id), default=-1
    )


def _suspects(
    sent: list[_Verdict], messages: Sequence[Message], run_id: str, complaint: str
) -> list[StoredAttachment]:
    """The attachments to do without first, where the server says that a file is bad but not which."""
    kind = "image" if "image" in complaint.lower() else "document"
    sent = [each for each in sent if kind_of(each.attachment) == kind] or sent
    answered = _last_answer(messages, run_id)
    untried = [each for each in sent if each.place > answered]
    # A bad file stays in its session, and must not cost each later run its own.
    inherited = [each for each in untried if messages[each.place].run_id != run_id]
    return [each.attachment for each in inherited or untried or sent]


def _file_mark(model: Model, attachment: StoredAttachment) -> str:
    return f"{model.label} {attachment.digest[:16]}"


def _kind_mark(model: Model, attachment: Attachment) -> str:
    return f"{model.label} {kind_of(attachment)}"


def _with_notes(message: Message, verdicts: list[_Verdict]) -> Message:
    notes = [
        f"[Attachment not shown, since this model cannot take it: {label(each.attachment)}. {each.objection}]"
        for each in verdicts
        if each.objection
    ]
    taken = tuple(each.attachment for each in verdicts if not each.objection)
    return replace(message, text="\n".join(filter(None, [message.text, *notes])), attachments=taken)


def _report(step: TurnStep, model: Model, verdicts: list[_Verdict], complaint: str = "") -> None:
    """Say which attachments the model does not get, unless the run's last such event said the same."""
    omitted = [each.attachment for each in verdicts if each.objection]
    identity = ascii((model.label, [each.digest for each in omitted]))
    fingerprint = hashlib.sha256(identity.encode()).hexdigest()[:16]
    if not omitted or fingerprint == step.state.omitted:
        return
    step.set_state(replace(step.state, omitted=fingerprint))
    reason = complaint or ". ".join(dict.fromkeys(each.objection for each in verdicts if each.objection))
    listed = [{"name": each.name, "media_type": each.media_type, "size": each.size} for each in omitted]
    step.emit("attachments_omitted", {"model": model.label, "attachments": listed, "reason": reason})
