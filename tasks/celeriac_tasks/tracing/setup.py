"""Decides whether a process traces. If it does not, neither the tracing SDK nor an exporter is imported."""

import os
import sys
import threading
from importlib import import_module
from typing import TYPE_CHECKING, Any

from celeriac._support.extras import how_to_install
from celeriac_tasks.runtime.logs import describe, logger
from celeriac_tasks.runtime.services import Runtime

if TYPE_CHECKING:
    from celeriac_tasks.tracing.spans import Spans

_decided: dict[Runtime, "Spans | None"] = {}
_lock = threading.Lock()


def spans_of(runtime: Runtime) -> "Spans | None":
    """Decided at a process's first step: after any fork, and after the user's code has set up its provider."""
    if not runtime.may_trace:
        return None
    if runtime not in _decided:
        with _lock:
            if runtime not in _decided:
                _decided[runtime] = _set_up(runtime)
    return _decided[runtime]


def _set_up(runtime: Runtime) -> "Spans | None":
    if _setting("OTEL_SDK_DISABLED") == "true":
        return None
    try:
        if not (provider := _users_provider() or (_wants_otlp() and _otlp_provider())):
            return None
        from celeriac_tasks.tracing.spans import Spans

        return Spans(provider, runtime)
    except Exception as error:
        hint = (
            f". It needs the extra otel: {how_to_install('otel')}" if isinstance(error, ImportError) else ""
        )
        logger.warning("Tracing is off: %s%s", describe(error), hint)
        return None


def _setting(name: str) -> str:
    return os.environ.get(name, "").strip().lower()


def _users_provider() -> Any:
    if "opentelemetry.trace" not in sys.modules:
        return None
    from opentelemetry import trace

    provider = trace.get_tracer_provider()
    return None if isinstance(provider, trace.ProxyTracerProvider | trace.NoOpTracerProvider) else provider


def _wants_otlp() -> bool:
    endpoint = _setting("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT") or _setting("OTEL_EXPORTER_OTLP_ENDPOINT")
    return bool(endpoint) and "otlp" in (_setting("OTEL_TRACES_EXPORTER") or "otlp")


def _otlp_exporter() -> Any:
    protocol = _setting("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL") or _setting("OTEL_EXPORTER_OTLP_PROTOCOL")
    if protocol in ("", "http/protobuf"):
        return import_module("opentelemetry.exporter.otlp.proto.http.trace_exporter").OTLPSpanExporter()
    if protocol != "grpc":
        raise ValueError(f"the OTLP protocol must be http/protobuf or grpc, not {protocol!r}")
    try:
        return import_module("opentelemetry.exporter.otlp.proto.grpc.trace_exporter").OTLPSpanExporter()
    except ImportError:
        raise ValueError(
            "the protocol grpc needs the package opentelemetry-exporter-otlp-proto-grpc"
        ) from None


def _otlp_provider() -> Any:
    from celery import signals
    from opentelemetry import trace
    from opentelemetry.sdk.resources import Resource
    from opentelemetry.sdk.trace import TracerProvider
    from opentelemetry.sdk.trace.export import BatchSpanProcessor

    exporter, resource = _otlp_exporter(), Resource.create()
    if str(resource.attributes.get("service.name")).startswith("unknown_service"):
        resource = resource.merge(Resource({"service.name": "celeriac"}))
    provider = TracerProvider(resource=resource)
    provider.add_span_processor(BatchSpanProcessor(exporter))
    # Global, so that the spans of users' tools are exported too.
    trace.set_tracer_provider(provider)
    # The children of a prefork pool leave without running exit handlers.
    signals.worker_process_shutdown.connect(lambda **_: provider.shutdown(), weak=False)
    return provider
