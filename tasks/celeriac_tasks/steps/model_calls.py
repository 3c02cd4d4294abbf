"""One request to a model, for a turn or a summary: permit, streaming, cost."""

import time
from dataclasses import replace
from typing import Any

from celeriac.messages import Usage
from celeriac.tokens import EstimatingCounter
from celeriac_tasks.providers.base import ModelReply, ModelRequest, ProviderError
from celeriac_tasks.providers.pricing import cost_of
from celeriac_tasks.runtime.job import Job
from celeriac_tasks.runtime.models import Chain, Model
from celeriac_tasks.steps import attachments
from celeriac_tasks.tracing.setup import spans_of

_DELTA_SECONDS = 0.1
# Counted against tokens_per_minute until the reply says how long it was.
_EXPECTED_REPLY_TOKENS = 256
_REACHED_SECONDS = 600


class _Deltas:
    """Stores streamed text: the first piece at once, then in batches, and the rest with the turn's commit."""

    def __init__(self, job: Job[Any]) -> None:
        self._job = job
        self._pieces: list[str] = []
        self._due = 0.0
        self._streamed_chars = 0

    def __call__(self, text: str) -> None:
        self._job.lease.check()
        if text:
            self._pieces.append(text)
            self._streamed_chars += len(text)
        if self._pieces and time.monotonic() >= self._due:
            self.emit()
            self._job.commit(self._job.step.record)
            self._due = time.monotonic() + _DELTA_SECONDS

    def emit(self) -> None:
        if self._pieces:
            self._job.step.emit("text_delta", {"text": "".join(self._pieces)})
            self._pieces = []

    def finish(self, whole: str) -> None:
        if whole and not self._due:
            self._pieces = [whole]  # The reply was not streamed.
        elif "</think>" not in whole and self._streamed_chars >= len(whole) + len("</think>"):
            self._job.step.emit("text_reset", {})  # Its start turned out to be reasoning.
            self._pieces = [whole] if whole else []
        self.emit()


def _usage(model: Model, reply: ModelReply, estimated_tokens: int) -> Usage:
    usage = reply.usage
    if not usage.total_tokens:  # Some servers report none, and budgets must hold there too.
        written = EstimatingCounter().count_tokens([reply.message])
        usage = replace(usage, input_tokens=estimated_tokens, output_tokens=written)
    return replace(usage, cost=cost_of(model.config, usage))


def _note_contact(job: Job[Any], chain: Chain, model: Model, *, is_up: bool) -> None:
    if is_up:
        job.step.note_recovery(chain.outage)
    if time.monotonic() - model.reached_at > _REACHED_SECONDS:
        model.reached_at = time.monotonic()
        job.step.note_reached(model.key)


def call_model(
    job: Job[Any],
    chain: Chain,
    model: Model,
    request: ModelRequest,
    estimated_tokens: int,
    *,
    show_text: bool,
) -> tuple[ModelReply, int]:
    """The reply and its milliseconds. Where the model's limits leave no permit, the step is parked instead."""
    if model.gate:
        job.commit(job.step.acquire, model.gate, estimated_tokens + _EXPECTED_REPLY_TOKENS)
    deltas = _Deltas(job) if show_text else None

    def complete() -> ModelReply:
        reply = attachments.complete(job, model, request, deltas or (lambda _: job.lease.check()))
        return replace(reply, usage=_usage(model, reply, estimated_tokens))

    spans, started = spans_of(job.runtime), time.monotonic()
    try:
        reply = spans.chat(job.step, model.config, complete) if spans else complete()
    except ProviderError as error:
        if error.source != "connection":
            _note_contact(job, chain, model, is_up=error.kind in ("overflow", "fatal"))
        raise
    _note_contact(job, chain, model, is_up=True)
    milliseconds = round((time.monotonic() - started) * 1000)
    if deltas:
        deltas.finish(reply.message.text)
    job.step.charge(reply.usage)
    return reply, milliseconds
