"""Whatever a server sends, the result is a reply that can be stored and sent back, or a ProviderError."""

import copy
import gzip
import itertools
import struct
import tracemalloc
import zlib

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from celeriac._support.bounds import MAX_REPLY_BYTES
from celeriac_tasks.providers import ProviderError
from celeriac_tasks.providers.wire import framing
from celeriac_tasks.providers.wire.failures import rejection
from celeriac_tasks.providers.wire.jsonio import dumps, loads
from tests.providers.replies import EVENT_STREAM, REDACTED, SSE, aws_event, events_of, reply, sse, streamed
from tests.providers.wire import DIALECTS, QUESTION, Response, answered, nodes, request_of

SAID = {"thought": "Hmm.", "redacted": REDACTED, "calls": ["a", "b"]}
ODD = [None, -1, 1e308, "\ud800", [None], {}, {"type": []}]
BLOCK = b"x" * 65536
quick = settings(
    max_examples=40, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)


def survives(adapter, response):
    chunks = [response.body] if isinstance(response.body, bytes) else response.body
    shown = []
    try:
        draft = adapter.prepare(request_of(QUESTION))[1]
        answer = adapter.read(iter(chunks), response.content_type, draft, shown.append)
    except ProviderError:
        return False
    message = answer.message
    texts = [*shown, message.text, *(text for call in message.tool_calls for text in (call.id, call.name))]
    assert all(isinstance(text, str) for text in texts)
    assert dumps(adapter.prepare(request_of(QUESTION, *answered(message)))[0])
    return True


@pytest.mark.parametrize("provider", DIALECTS)
@quick
@given(data=st.data())
def test_stream_with_bytes_spliced_in_gives_a_reply_or_a_provider_error(wire, provider, data):
    response = reply(provider, **SAID)
    good = b"".join(response.body)
    start, end = sorted(data.draw(st.integers(0, len(good))) for _ in range(2))
    noise = st.binary(max_size=30) | st.sampled_from(
        [b"\n\n", b"\r", b"data:", b"event: error\n", b"[" * 5000]
    )
    response.body = [good[:start], *data.draw(st.lists(noise, max_size=4)), good[end:]]
    intact = b"".join(response.body) == good
    assert survives(wire.provider(provider), response) or not intact


@pytest.mark.parametrize("stream", [True, False])
@pytest.mark.parametrize("provider", DIALECTS)
def test_any_field_of_the_wrong_type_gives_a_reply_or_a_provider_error(wire, provider, stream):
    adapter = wire.provider(provider)
    document = loads(dumps(events_of(provider, **SAID)) if stream else reply(provider, False, **SAID).body)
    outcomes = set()
    for node, odd in itertools.product(list(nodes(document)), ODD):
        for key, good in list(node.items()):
            node[key] = copy.deepcopy(odd)
            outcomes.add(survives(adapter, streamed(provider, document) if stream else Response(document)))
            node[key] = good
    assert outcomes == {True, False}


KEYS = st.sampled_from(["error", "message", "code", "status", "metadata", "raw", "detail"])
JSON = st.recursive(
    st.sampled_from(ODD), lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner), max_leaves=6
)


@quick
@given(
    body=st.binary() | JSON.map(dumps),
    status=st.none() | st.integers(300, 599),
    wait=st.binary(max_size=9).map(lambda raw: raw.decode("latin-1")),
)
def test_any_error_body_gets_a_kind_and_a_short_message(body, status, wait):
    error = rejection(body, status, {"retry-after": wait})
    assert error.kind in ("throttled", "overflow", "transient", "fatal")
    assert len(str(error)) < 1100 and (error.retry_after is None or error.retry_after >= 0)


def forever(chunk, first=b""):
    return itertools.chain([first], itertools.repeat(chunk, 2000))


def delta(**fields):
    return sse({"choices": [{"delta": fields}]})


def huge_aws_frame():
    prelude = struct.pack("!II", 20 * 2**20, 0)
    return forever(BLOCK, prelude + struct.pack("!I", zlib.crc32(prelude)))


TEXT = BLOCK.decode()
AWS_TEXT = aws_event("contentBlockDelta", {"contentBlockIndex": 0, "delta": {"text": TEXT}})
ENDLESS = {
    "plain body": lambda: Response(forever(BLOCK, b'{"a":"')),
    "line": lambda: Response(forever(BLOCK, b"data: "), SSE),
    "event": lambda: Response(forever(b"data: " + BLOCK + b"\n"), SSE),
    "text": lambda: Response(forever(delta(content=TEXT)), SSE),
    "reasoning": lambda: Response(forever(delta(content=TEXT), delta(content="<think>")), SSE),
    "arguments": lambda: Response(forever(delta(tool_calls=[{"function": {"arguments": TEXT}}])), SSE),
    "compressed": lambda: Response(gzip.compress(BLOCK * 800), headers={"content-encoding": "gzip"}),
    "bedrock frame": lambda: Response(huge_aws_frame(), EVENT_STREAM),
    "bedrock text": lambda: Response(forever(AWS_TEXT), EVENT_STREAM),
    "error body": lambda: Response(forever(BLOCK), status=400),
}


@pytest.mark.parametrize("what", ENDLESS)
def test_endless_response_is_refused_before_it_is_all_in_memory(wire, what):
    response = ENDLESS[what]()
    tracemalloc.start()
    try:
        with pytest.raises(
            ProviderError, match="HTTP 400" if what == "error body" else "limit of 8 MiB"
        ) as caught:
            wire.ask("bedrock" if "bedrock" in what else "openai", response)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert caught.value.kind == "fatal" and len(str(caught.value)) < 1200
    assert peak < 4 * MAX_REPLY_BYTES


def test_framing_does_not_count_towards_the_reply_limit_but_has_its_own(wire, monkeypatch):
    padded = [b": " + BLOCK + b"\n\n"] * 150 + reply("openai").body
    assert wire.ask("openai", Response(padded, SSE)).message.text == "Done."
    monkeypatch.setattr(framing, "MAX_STREAM_BYTES", 100_000)
    with pytest.raises(ProviderError, match="limit"):
        wire.ask("openai", Response(padded, SSE))
