"""The server as a process: who it answers, how it stops, and Redis going away. Then as a mounted app."""

import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import openai
import pytest

from celeriac import Client
from celeriac.testing import Reply
from celeriac_workers.http import exchanges
from celeriac_workers.http.exchanges import GRACE_SECONDS
from tests.cli.shell import Shell, request
from tests.http.common import KEY, Server, gate, run_of, until
from tests.http.strict import StrictOpenAI
from tests.support.servers import RedisServer, wait_until

LONG = " ".join(f"word{number}" for number in range(60))


def test_a_server_with_a_key_answers_only_those_who_have_it(server):
    for header in ("", "Bearer", "Bearer wrong", f"Basic {KEY}", "Bearer é".encode()):
        assert request(f"{server.url}/models", headers={"Authorization": header}).status_code == 401
    with StrictOpenAI(server.url, "wrong") as api, pytest.raises(openai.AuthenticationError):
        api.responses.create(model="clerk", input="Go")
    headers = {"Authorization": f"bearer {KEY}", "Host": "agents.example", "Origin": "https://shop.example"}
    reply = request(f"{server.url}/models", headers=headers)
    assert reply.status_code == 200 and "access-control-allow-origin" not in reply.headers
    assert request(f"{server.root}/health").json() == {"status": "ok"}


def test_the_command_refuses_to_be_exposed_without_a_key_or_to_share_a_port(server, tmp_path):
    with Shell(tmp_path) as shell:
        assert "set CELERIAC_API_KEY" in shell.refusal("serve", "--host", "0.0.0.0")
    assert "Cannot serve on 127.0.0.1" in server.refusal("serve", "--port", urlsplit(server.url).port)


def test_the_command_names_the_extra_that_it_lacks(tmp_path):
    code = "import sys; sys.modules['starlette'] = None; from celeriac_workers.cli import main; main()"
    with Shell(tmp_path, program=[sys.executable, "-c", code]) as shell:
        assert ".[http]" in shell.refusal("serve")


def test_a_stream_resumes_on_another_server_after_a_kill_in_mid_text(api, lab, start_server):
    lab.script(Reply(LONG, chunk_delay=0.02))
    with start_server() as doomed, StrictOpenAI(doomed.url) as first:
        stream = first.responses.create(model="clerk", input="Go", background=True, stream=True)
        events = until(stream, "response.output_text.delta")
        doomed.process.kill()
        with pytest.raises(openai.APIConnectionError):
            events.extend(stream)
    events += api.responses.retrieve(
        events[0].response.id, stream=True, starting_after=events[-1].sequence_number
    )

    assert [event.sequence_number for event in events] == list(range(len(events)))
    assert "".join(event.delta for event in events if event.type == "response.output_text.delta") == LONG


def test_a_stream_outlives_its_worker_and_replays_as_it_was_seen(make_lab, redis_server, tmp_path):
    lab = make_lab([{"id": "clerk"}], "all", lease=2)
    lab.script(Reply(LONG, chunk_delay=0.2), "Right.")
    with Server(tmp_path, redis_server.url, lab.namespace) as server, StrictOpenAI(server.url) as api:
        stream = api.responses.create(model="clerk", input="Go", stream=True)
        events = until(stream, "response.output_text.delta") + until(stream, "response.output_text.delta")
        lab.kill_workers()
        lab.start_worker(wait=False)
        events += stream
        response = events[-1].response
        assert [item.status for item in response.output] == ["incomplete", "completed"]
        assert response.output_text == "Right."
        assert list(api.responses.retrieve(response.id, stream=True))[2:-1] == events[2:-1]


def test_a_stop_ends_open_requests_in_order_and_cancels_no_run(lab, start_server):
    (slow, slow_call), (quick, quick_call) = gate(), gate()

    def model(request):
        last = request["messages"][-1]
        return "Done." if last["role"] == "tool" else quick_call if last["content"] == "quick" else slow_call

    lab.script(model)
    with start_server() as server, StrictOpenAI(server.url) as api, ThreadPoolExecutor() as pool:
        stream = api.responses.create(model="clerk", input="slow", background=True, stream=True)
        events = until(stream, "response.mcp_call.in_progress")
        waiting = [pool.submit(api.responses.create, model="clerk", input=text) for text in ("quick", "slow")]
        wait_until(lambda: len(lab.requests) == 3)
        grace_ends = time.monotonic() + GRACE_SECONDS
        server.process.send_signal(signal.SIGTERM)
        with pytest.raises(openai.APIError) as ending:
            next(stream)
        lab.open_gate(quick)
        assert ending.value.code == "server_stopping"
        if waiting[0].exception():  # A machine that stalls may use the time up.
            assert time.monotonic() >= grace_ends
        else:
            assert waiting[0].result().output_text == "Done."
        with start_server() as successor, StrictOpenAI(successor.url) as again:
            with pytest.raises(openai.InternalServerError, match=r"resp_\w+ has started, and goes on"):
                waiting[1].result()
            assert server.process.wait(30) == 0
            lab.open_gate(slow)
            response, after = events[0].response, events[-1].sequence_number
            first, *_, last = again.responses.retrieve(response.id, stream=True, starting_after=after)
    assert (first.sequence_number, last.response.output_text) == (after + 1, "Done.")
    assert [lab.client.run(run.id).result(30).status for run in lab.client.runs(3)] == ["completed"] * 3


def test_while_redis_is_down_requests_get_503_and_open_streams_wait(lab, start_server, tmp_path):
    with (
        RedisServer(tmp_path, durable=True) as redis,
        start_server(redis.url) as server,
        StrictOpenAI(server.url, max_retries=0) as api,
    ):
        stream = api.responses.create(model="anyone", input="Go", background=True, stream=True)
        response = next(stream).response
        assert api.responses.retrieve(response.id).status == "queued"
        redis.kill()
        assert request(f"{server.root}/health").status_code == 503
        for ask in (
            lambda: api.responses.create(model="a", input="Go"),
            lambda: api.responses.retrieve(response.id),
        ):
            with pytest.raises(openai.InternalServerError) as failure:
                ask()
            assert (failure.value.status_code, failure.value.code) == (503, "store_unavailable")
            assert str(redis.port) not in failure.value.message

        redis.start()
        with Client(redis.url, namespace=lab.namespace) as client:
            client.run(run_of(lab, response).id).cancel()
        assert next(stream).response.status == "cancelled"


def test_with_no_key_only_programs_on_this_machine_are_answered(mount):
    refused = [
        {"Host": "evil.example"},
        {"Origin": "http://localhost:3000"},
        {"Sec-Fetch-Site": "cross-site"},
    ]
    allowed = [{}, {"Host": "[::1]:8484"}, {"Sec-Fetch-Site": "none"}]
    statuses = [mount().get("/models", headers=each).status_code for each in refused + allowed]
    assert statuses == [403] * 3 + [200] * 3
    assert mount(peer="192.0.2.1").get("/models").status_code == 403
    assert mount(peer="192.0.2.1", check_access=False).get("/models").status_code == 200
    assert mount(api_key=KEY).get("/models").status_code == 401


def test_a_mounted_app_serves_with_no_lifespan_and_keeps_idle_streams_alive(mount, lab, monkeypatch):
    monkeypatch.setattr(exchanges, "KEEP_ALIVE_SECONDS", 0.02)
    lab.script(lambda _: Reply("Slow reply.", chunk_delay=0.1))
    client, body = mount(), {"model": "clerk", "input": "Go"}
    assert "Slow reply." in client.post("/responses", json=body).text
    streamed = client.post("/responses", json={**body, "stream": True}).text
    assert "\n\n: keep-alive\n\n" in streamed and "event: response.completed" in streamed
    assert client.get("/nothing").json()["error"]["code"] == "unknown_url"
