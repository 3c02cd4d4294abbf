"""OpenTelemetry spans by the GenAI conventions. They hold names, ids and counts, and never a message's text."""

import copy
import hashlib
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from opentelemetry import trace
from opentelemetry.context import Context

from celeriac.config.models import ModelConfig
from celeriac.errors import StoreError
from celeriac.messages import Usage
from celeriac.store.steps import Step, ToolStep, new_token
from celeriac.store.traces import RunTrace, take_ended
from celeriac_tasks.providers.base import ModelReply, ProviderError
from celeriac_tasks.runtime.leases import LeaseLostError
from celeriac_tasks.runtime.logs import log_failure
from celeriac_tasks.runtime.services import Runtime

# Where the conventions' name for a provider is not ours.
_PROVIDERS = {
    "openai-responses": "openai",
    "azure": "azure.ai.openai",
    "gemini": "gcp.gemini",
    "vertex": "gcp.vertex_ai",
    "anthropic-vertex": "gcp.vertex_ai",
    "bedrock": "aws.bedrock",
    "mistral": "mistral_ai",
}
_WAIT_SECONDS = 1


@dataclass(frozen=True)
class _Ids:
    """Stands in for the SDK's id generator, for one span."""

    trace_id: int
    span_id: int

    def generate_trace_id(self) -> int:
        return self.trace_id

    def generate_span_id(self) -> int:
        return self.span_id

    def is_trace_id_random(self) -> bool:
        return False


def _hash(text: str, digits: int) -> int:
    return int(hashlib.sha256(text.encode()).hexdigest()[:digits], 16)


def _ids_of(run: RunTrace) -> _Ids:
    """Every worker derives the same ids, so no context has to travel with the messages."""
    return _Ids(_hash(run.root_id, 32), _hash(f"{run.run_id} {run.start}", 16))


def _set(span: trace.Span, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        # One lone surrogate would fail the export of its whole batch.
        if isinstance(value, str):
            span.set_attribute(name, value.encode(errors="replace").decode())
        elif value is not None:
            span.set_attribute(name, value)


def _usage(usage: Usage) -> dict[str, Any]:
    return {
        "gen_ai.usage.input_tokens": usage.input_tokens,
        "gen_ai.usage.output_tokens": usage.output_tokens,
        "gen_ai.usage.cache_read.input_tokens": usage.cached_tokens or None,
        "gen_ai.usage.cache_creation.input_tokens": usage.cache_write_tokens or None,
        "gen_ai.usage.reasoning.output_tokens": usage.reasoning_tokens or None,
        "celeriac.usage.cost": usage.cost,
    }


def _model(model: ModelConfig) -> dict[str, Any]:
    provider = _PROVIDERS.get(model.provider, model.provider)
    return {"gen_ai.provider.name": provider, "gen_ai.request.model": model.name}


def _fail(span: trace.Span, kind: str) -> None:
    # No message and no stack trace: either can quote a prompt.
    span.set_attribute("error.type", kind)
    span.set_status(trace.StatusCode.ERROR)


class Spans:
    def __init__(self, provider: trace.TracerProvider, runtime: Runtime) -> None:
        self._tracer = provider.get_tracer("celeriac")
        self._runtime = runtime
        threading.Thread(target=self._export_ended_runs, name="tracing", daemon=True).start()

    def _under(self, trace_id: int, span_id: int) -> Context:
        """The context of a span in another process, sampled as the trace's root will be."""
        sampler = getattr(self._tracer, "sampler", None)
        sampled = (
            not sampler or sampler.should_sample(Context(), trace_id, "invoke_agent").decision.is_sampled()
        )
        flags = trace.TraceFlags(trace.TraceFlags.SAMPLED if sampled else trace.TraceFlags.DEFAULT)
        parent = trace.SpanContext(trace_id, span_id, is_remote=True, trace_flags=flags)
        return trace.set_span_in_context(trace.NonRecordingSpan(parent), Context())

    def _start(
        self, operation: str, subject: str, run: RunTrace, ids: _Ids, parent: Context, **options: Any
    ) -> trace.Span:
        tracer: Any = copy.copy(self._tracer)
        tracer.id_generator = ids
        attributes = {"gen_ai.operation.name": operation}
        span: trace.Span = tracer.start_span(
            f"{operation} {subject}", parent, attributes=attributes, **options
        )
        _set(span, {"gen_ai.conversation.id": run.session_id, "celeriac.run.id": run.run_id})
        return span

    @contextmanager
    def _of_step(
        self, step: Step, operation: str, subject: str, span_id: str, kind: trace.SpanKind
    ) -> Iterator[trace.Span]:
        run = step.trace
        root = _ids_of(run)
        parent = self._under(root.trace_id, root.span_id)
        span = self._start(operation, subject, run, _Ids(root.trace_id, int(span_id, 16)), parent, kind=kind)
        _set(span, {"celeriac.step.id": step.id, "celeriac.step.kind": step.kind})
        _set(span, {"celeriac.step.attempt": step.attempt})
        with trace.use_span(span, end_on_exit=True, record_exception=False, set_status_on_exception=False):
            try:
                yield span
            except LeaseLostError:
                _fail(span, "released")
                raise
            except Exception as error:
                _fail(span, error.kind if isinstance(error, ProviderError) else type(error).__name__)
                raise

    def chat(self, step: Step, model: ModelConfig, request: Callable[[], ModelReply]) -> ModelReply:
        with self._of_step(step, "chat", model.name, new_token(), trace.SpanKind.CLIENT) as span:
            url = urlsplit(model.base_url or "")
            port = url.port or {"http": 80, "https": 443}.get(url.scheme)
            _set(span, {**_model(model), "server.address": url.hostname, "server.port": port})
            reply = request()
            _set(span, {**_usage(reply.usage), "gen_ai.response.finish_reasons": [reply.finish]})
            return reply

    def execute_tool(self, step: ToolStep, attempt: Callable[[], None]) -> None:
        # The span's id is the attempt's token, which a delegated run records as its parent.
        with self._of_step(step, "execute_tool", step.label, step.token, trace.SpanKind.INTERNAL) as span:
            _set(span, {"gen_ai.tool.name": step.label, "gen_ai.tool.call.id": step.call.id or None})
            _set(span, {"gen_ai.tool.type": "function"})
            attempt()
            if not step.succeeded:
                _fail(span, "tool_error")

    def _invoke_agent(self, run: RunTrace) -> None:
        ids = _ids_of(run)
        parent = self._under(ids.trace_id, int(run.parent_token, 16)) if run.parent_token else Context()
        span = self._start("invoke_agent", run.agent_id, run, ids, parent, start_time=run.start * 10**6)
        _set(
            span, {"gen_ai.agent.name": run.agent_id, "celeriac.run.status": run.status, **_usage(run.usage)}
        )
        if agent := self._runtime.configs.get(run.agent_id):
            _set(span, _model(agent.model))
        if run.status != "completed":
            _fail(span, run.status)
        span.end(run.end and run.end * 10**6)

    def _export_ended_runs(self) -> None:
        """A run can end in a client's cancel or a sweep, so the store keeps it for any worker that traces."""
        while True:
            try:
                if run := self._runtime.redis.run(
                    take_ended(self._runtime.settings.namespace, _WAIT_SECONDS)
                ):
                    self._invoke_agent(run)
            except StoreError:
                time.sleep(_WAIT_SECONDS)  # The worker's upkeep reports outages.
            except Exception as error:
                log_failure("Tracing a run failed", error)
                time.sleep(_WAIT_SECONDS)
