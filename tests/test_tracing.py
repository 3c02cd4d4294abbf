"""Spans from real workers, as an OTLP/HTTP receiver on loopback gets them."""

import hashlib
import signal
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from unittest import mock

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.trace.v1.trace_pb2 import Span

from celeriac import Usage
from celeriac.testing import Call, Failure, Reply
from celeriac_tasks.tracing.setup import spans_of
from tests.support.lab import tool_results
from tests.support.servers import wait_until

SECRET = "confidential"
TOOLS = ["tests.support.toolbox:TOOLS", "own:query", "own:modules"]
AGENTS = [
    {"id": "lead", "instructions": SECRET, "tools": TOOLS, "delegates": ["middle"]},
    {"id": "middle", "delegates": ["last"]},
    {"id": "last"},
]
OWN_TOOLS = """
import sys

async def query() -> str:
    from opentelemetry import trace
    with trace.get_tracer("own").start_as_current_span("SELECT"):
        return "rows"

def modules() -> list:
    # redis-py imports the metrics half of OpenTelemetry by itself, where that is installed.
    tracing = ("opentelemetry.sdk.trace", "opentelemetry.exporter", "celeriac_tasks.tracing.spans")
    return [name for name in sys.modules if name.startswith(tracing)]
"""
OWN_PROVIDER = """
from opentelemetry import trace
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider, export, sampling

half = sampling.ParentBased(sampling.TraceIdRatioBased(0.5))
provider = TracerProvider(half, Resource.create({{"service.name": "shop"}}))
provider.add_span_processor(export.SimpleSpanProcessor(OTLPSpanExporter("{url}/v1/traces")))
trace.set_tracer_provider(provider)
"""


def trace_id(run):
    return hashlib.sha256(run.id.encode()).hexdigest()[:32]


def _attributes(holder):
    return {each.key: getattr(each.value, each.value.WhichOneof("value")) for each in holder.attributes}


class Receiver(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.bodies = []

    def spans(self, run):
        found = [
            SimpleNamespace(
                name=span.name,
                id=span.span_id,
                parent=span.parent_span_id,
                raw=span,
                attributes=_attributes(span),
                resource=_attributes(batch.resource),
            )
            for body in self.bodies
            for batch in ExportTraceServiceRequest.FromString(body).resource_spans
            for scope in batch.scope_spans
            for span in scope.spans
            if span.trace_id.hex() == trace_id(run)
        ]
        return sorted(found, key=lambda span: span.raw.start_time_unix_nano)

    def wait_for(self, run, count):
        wait_until(lambda: len(self.spans(run)) >= count)
        return self.spans(run)


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.bodies.append(self.rfile.read(int(self.headers["Content-Length"])))
        self.send_response(200)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


def tree(spans, parent=b""):
    """Each span as its name and error type, then its children."""
    return [
        (" ! ".join(filter(None, [span.name, span.attributes.get("error.type")])), *tree(spans, span.id))
        for span in spans
        if span.parent == parent
    ]


@pytest.fixture(scope="module")
def receiver():
    with Receiver() as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def prepare(make, prelude="", **env):
    lab = make(AGENTS)
    lab.env = {name: value for name, value in lab.env.items() if not name.startswith("OTEL_")} | env
    (lab.folder / "own.py").write_text(prelude + OWN_TOOLS)
    return lab


@pytest.fixture(scope="module")
def lab(make_module_lab, receiver):
    lab = prepare(make_module_lab, OTEL_EXPORTER_OTLP_ENDPOINT=receiver.url, OTEL_BSP_SCHEDULE_DELAY="20")
    lab.start_workers("turns", "tools")
    return lab


def test_run_is_one_trace_across_processes_with_no_text_in_it(lab, receiver):
    calls = [Call("echo", {"text": SECRET}, "call_1"), Call("query"), Call(SECRET)]
    lab.script(
        Reply(SECRET, calls, usage=Usage(100, 10, 40)), Failure(500, SECRET), Reply(SECRET, usage=Usage(7, 3))
    )
    run, _ = lab.run("lead", SECRET, session_id="talk\ud800")
    spans = receiver.wait_for(run, 8)

    assert tree(spans) == [
        (
            "invoke_agent lead",
            ("chat lead",),
            ("execute_tool echo",),
            ("execute_tool query", ("SELECT",)),
            ("execute_tool unknown ! tool_error",),
            ("chat lead ! transient",),
            ("chat lead",),
        )
    ]
    root, chat, tool = spans[:3]
    common = {"gen_ai.conversation.id": "talk?", "celeriac.run.id": run.id}
    model = {"gen_ai.provider.name": "openai", "gen_ai.request.model": "lead"}
    expected = {
        "invoke_agent": {**model, "gen_ai.agent.name": "lead", "gen_ai.usage.input_tokens": 107},
        "chat": {**model, "gen_ai.usage.output_tokens": 10, "gen_ai.usage.cache_read.input_tokens": 40},
        "execute_tool": {"gen_ai.tool.name": "echo", "gen_ai.tool.call.id": "call_1"},
    }
    for span, (operation, attributes) in zip(spans, expected.items(), strict=False):
        assert span.attributes.items() >= {"gen_ai.operation.name": operation, **common, **attributes}.items()
        assert span.raw.kind == (Span.SPAN_KIND_CLIENT if span is chat else Span.SPAN_KIND_INTERNAL)
        assert span.resource["service.name"] == "celeriac"
    assert (chat.attributes["server.address"], tool.raw.status.code) == ("127.0.0.1", 0)
    info = run.info()
    times = (root.raw.start_time_unix_nano / 1e9, root.raw.end_time_unix_nano / 1e9)
    assert times == pytest.approx((info.created_at, info.finished_at), abs=0.001, rel=0)
    assert not any(SECRET.encode() in body for body in receiver.bodies)


def test_delegated_runs_are_in_the_trace_of_the_first(lab, receiver):
    def script(request):
        target = {"lead": "middle", "middle": "last"}.get(request["model"])
        if target and not tool_results(request):
            return Call("delegate_to_agent", {"target_agent": target, "prompt": "Go"})
        return "Done."

    def delegating(name, child):
        chat = (f"chat {name}",)
        return (f"invoke_agent {name}", chat, ("execute_tool delegate_to_agent", child), chat)

    lab.script(script)
    run, _ = lab.run("lead")

    last = ("invoke_agent last", ("chat last",))
    assert tree(receiver.wait_for(run, 10)) == [delegating("lead", delegating("middle", last))]


def test_run_that_a_client_ends_and_deletes_still_gets_its_root(lab, receiver):
    lab.script(Call("echo_approved", {"text": "a"}))
    run = lab.client.submit("lead", "Go")
    wait_until(run.pending_approvals)
    lab.client.session(run.session_id).delete()

    assert tree(receiver.wait_for(run, 2)) == [("invoke_agent lead ! cancelled", ("chat lead",))]


def test_retried_run_has_a_second_root_in_the_same_trace(lab, receiver):
    lab.script(Failure(404), "Done.")
    run, _ = lab.run("lead")
    run.retry()

    assert tree(receiver.wait_for(run, 4)) == [
        ("invoke_agent lead ! failed", ("chat lead ! fatal",)),
        ("invoke_agent lead", ("chat lead",)),
    ]


def test_users_own_provider_is_used_and_samples_traces_whole(make_lab, receiver):
    lab = prepare(make_lab, OWN_PROVIDER.format(url=receiver.url))
    lab.start_worker()
    lab.script(lambda _: "Done.")
    runs, run = {True: [], False: []}, None
    while not runs[False] or runs[True][-1:] != [run]:
        run, _ = lab.run("last")
        runs[int(trace_id(run)[16:], 16) < 2**63].append(run)

    spans = receiver.wait_for(run, 2)
    assert tree(spans) == [("invoke_agent last", ("chat last",))]
    assert spans[0].resource["service.name"] == "shop"
    assert [span for run in runs[False] for span in receiver.spans(run)] == []


def test_prefork_worker_exports_what_it_holds_when_it_stops(make_lab, receiver):
    lab = prepare(make_lab, OTEL_EXPORTER_OTLP_ENDPOINT=receiver.url, OTEL_BSP_SCHEDULE_DELAY="600000")
    worker = lab.start_worker(pool="prefork", concurrency=1)
    lab.script("Done.")
    run, _ = lab.run("last")
    worker.process.send_signal(signal.SIGTERM)

    assert tree(receiver.wait_for(run, 2)) == [("invoke_agent last", ("chat last",))]


def test_worker_that_is_not_asked_to_trace_imports_and_stores_nothing(make_lab, redis_server):
    lab = prepare(make_lab)
    lab.start_worker()
    lab.script(Call("modules"), "Done.")
    run, _ = lab.run("lead")

    assert tool_results(lab.requests[1]) == ["[]"]
    assert run.status() == "completed"
    with redis_server.connect() as redis:
        assert not redis.exists(f"{lab.namespace}:ended")


@pytest.mark.parametrize(
    ("name", "value", "warning"),
    [
        ("OTEL_SDK_DISABLED", "TRUE", None),
        ("OTEL_TRACES_EXPORTER", "none", None),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "smoke", "must be http/protobuf or grpc, not 'smoke'"),
    ],
)
def test_setting_that_forbids_tracing_or_is_wrong_turns_it_off(
    monkeypatch, caplog, receiver, name, value, warning
):
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", receiver.url)
    monkeypatch.setenv(name, value)

    assert spans_of(mock.Mock(may_trace=True)) is None
    assert warning in caplog.text if warning else not caplog.text
