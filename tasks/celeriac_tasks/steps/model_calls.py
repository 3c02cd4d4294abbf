"""One request to a model, for a turn or a summary: permit, streaming, cost."""

import time
from dataclasses import replace
from typing import Any

from celeriac.messages import Usage
from celeriac.store.steps import TurnStep
from celeriac.store.text import Outlet, units
from celeriac.tokens import EstimatingCounter
from celeriac_tasks.providers.base import ModelReply, ModelRequest, ProviderError
from celeriac_tasks.providers.pricing import cost_of
from celeriac_tasks.runtime.deltas import Stream
from celeriac_tasks.runtime.job import Job
from celeriac_tasks.runtime.models import Chain, Model
from celeriac_tasks.steps import attachments
from celeriac_tasks.tracing.setup import spans_of

# Counted against tokens_per_minute until the reply says how long it was.
_EXPECTED_REPLY_TOKENS = 256
_REACHED_SECONDS = 600


class _Deltas:
    """Hands streamed text to the process's writer, and leaves the rest to the turn's commit."""

    def __init__(self, job: Job[TurnStep]) -> None:
        self._job = job
        self._parts: list[str] = []
        self._half = ""
        """The start of a surrogate pair, kept for its end: a piece that had only one could not be printed."""
        self._stream: Stream | None = None

    def __call__(self, text: str) -> None:
        job = self._job
        job.lease.check()
        text, self._half = self._half + text, ""
        if "\ud800" <= text[-1:] <= "\udbff":
            text, self._half = text[:-1], text[-1]
        if not text:
            return
        self._parts.append(text)
        if not self._stream:
            step = job.step
            outlet = Outlet(step.run.session, step.run_id, step.id, step.token, bool(job.agent.hooks))
            self._stream = Stream(outlet, job.lease, self._parts)
            job.runtime.deltas.add(self._stream)

    def _stop(self) -> str:
        """The text that may be in the store."""
        if not self._stream:
            return ""
        self._job.runtime.deltas.remove(self._stream)
        return "".join(self._parts[: self._stream.taken])

    def abandon(self) -> None:
        """For text that is void. Some is stored, so that a `text_reset` comes whoever was watching."""
        if not self._stop() and self._parts:
            self._job.step.emit("text_delta", {"text": self._parts[0]})

    def finish(self, whole: str) -> None:
        step, written, streamed = self._job.step, self._stop(), "".join(self._parts) + self._half
        if "</think>" not in whole and len(units(streamed)) >= len(units(whole + "</think>")):
            self.abandon()
            step.emit("text_reset", {})  # Its start turned out to be reasoning.
        elif written and not units(whole).startswith(units(written)):
            whole = streamed  # It differs by little, such as white space, and followers have seen it.
        if whole:
            step.show_text(whole)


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
    except BaseException as error:
        if deltas:
            deltas.abandon()
        if isinstance(error, ProviderError) and error.source != "connection":
            _note_contact(job, chain, model, is_up=error.kind in ("overflow", "fatal"))
        raise
    _note_contact(job, chain, model, is_up=True)
    milliseconds = round((time.monotonic() - started) * 1000)
    if deltas:
        deltas.finish(reply.message.text)
    job.step.charge(reply.usage)
    return reply, milliseconds
