"""Redis restarts, stalls, drops connections and fills up."""

import asyncio
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from celeriac import AsyncClient, Client, StoreUnavailableError
from celeriac.testing import Call, Reply
from tests.faults.common import PLAIN, answer, begin, call_the_prompt, starts
from tests.faults.proxy import ReplyDropper
from tests.support.lab import Lab, events_of, tool_results
from tests.support.servers import RedisServer, free_port, wait_until

LEASE = 2


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outages")
    with RedisServer(folder, durable=True) as server, Lab(server.url, folder, [PLAIN], lease=LEASE) as lab:
        lab.start_workers("all", "all")
        yield server, lab


def test_workers_and_waiting_clients_carry_on_after_redis_restarts(shared):
    server, lab = shared
    lab.script(call_the_prompt)
    ends_meanwhile, ends_later = begin(lab, "wait_for gate=down"), begin(lab, "wait_for gate=up")

    async def wait():
        async with AsyncClient(server.url, namespace=lab.namespace) as client:
            await client.overview()
            connected.append(True)
            return (await client.run(ends_later.id).result(90)).content

    connected = []
    with ThreadPoolExecutor() as pool:
        waits = [pool.submit(answer, ends_meanwhile), pool.submit(asyncio.run, wait())]
        events = pool.submit(lambda: list(ends_later.events(timeout=90)))
        wait_until(lambda: connected)
        server.kill()
        lab.open_gate("down")
        time.sleep(1.25 * LEASE)
        server.start()
        # The outage outlasted the leases, yet neither call is given up.
        assert waits[0].result() == "down"
        lab.wait_for_workers(lab.workers)
        lab.open_gate("up")
        assert waits[1].result() == "up"
        assert events.result() == list(ends_later.events())

    for worker in lab.workers:
        log = worker.log.read_text()
        assert (log.count("Cannot use Redis at 127.0.0.1"), log.count("Redis is back")) == (1, 1), log
        assert "Traceback" not in log
        assert "ERROR" not in log


def test_stall_of_redis_costs_no_step_its_lease(shared):
    server, lab = shared
    lab.script(call_the_prompt)
    run = begin(lab, "wait_for gate=stall")
    server.process.send_signal(signal.SIGSTOP)
    time.sleep(1.25 * LEASE)
    server.process.send_signal(signal.SIGCONT)
    assert answer(lab.client.submit("plain", "echo text=a")) == "a"
    lab.open_gate("stall")
    assert answer(run) == "stall"


def test_full_redis_refuses_submits_whole_and_runs_go_on_once_there_is_room(shared):
    server, lab = shared
    lab.script(call_the_prompt)
    run = begin(lab, "wait_for gate=full")
    session = lab.client.session(run.session_id)
    with server.connect() as redis:
        before = session.transcript(), list(run.events(follow=False)), set(redis.scan_iter("*{*"))
        redis.config_set("maxmemory", 1)
        try:
            with pytest.raises(StoreUnavailableError, match="out of memory: raise maxmemory or delete"):
                lab.client.submit("plain", "Go", history=[{"role": "user", "content": "Earlier"}])
            lab.open_gate("full")
            time.sleep(1.25 * LEASE)
            assert (session.transcript(), list(run.events(follow=False))) == before[:2]
            assert set(redis.scan_iter("*{*")) <= before[2]
        finally:
            redis.config_set("maxmemory", 0)
    assert (answer(run), len(starts(lab, run))) == ("full", 1)


def test_worker_waits_for_a_redis_that_is_down_and_warns_if_it_evicts(make_lab, tmp_path):
    server = RedisServer(tmp_path, "--maxmemory-policy", "allkeys-lru")
    lab = make_lab([PLAIN], url=server.url)
    lab.script("Done.")
    worker = lab.start_worker(wait=False)
    wait_until(lab.logs)
    time.sleep(0.5)
    [line] = lab.logs().splitlines()
    assert f"Cannot use Redis at 127.0.0.1:{server.port}" in line

    with server:
        assert lab.run("plain")[1].content == "Done."
        wait_until(lambda: "maxmemory-policy allkeys-lru" in lab.logs())
    worker.process.terminate()
    assert worker.process.wait(60) == 0


def test_runs_outlive_a_separate_broker_that_restarts_empty(make_lab, tmp_path):
    with RedisServer(tmp_path) as broker:
        lab = make_lab([PLAIN], "all", lease=LEASE, env={"CELERIAC_BROKER_URL": broker.url})
        lab.script(call_the_prompt)
        running = begin(lab, "wait_for gate=go")
        broker.kill()
        lab.open_gate("go")
        submitted = lab.client.submit("plain", "echo text=a")
        wait_until(lambda: "Cannot relay to the broker" in lab.logs())
        broker.start()
        assert (answer(running), answer(submitted)) == ("go", "a")


def test_client_says_in_one_line_that_redis_is_down():
    port = free_port()
    with pytest.raises(
        StoreUnavailableError, match=f"^Cannot use Redis at 127.0.0.1:{port}: [^\n]*$"
    ) as raised:
        Client(f"redis://:open-sesame@127.0.0.1:{port}").submit("plain", "Go")
    assert "open-sesame" not in str(raised.value)


def test_nothing_is_written_twice_when_every_reply_of_redis_is_lost_once(make_lab, redis_server):
    def script(request):
        if request["model"] == "helper":
            return "Helped."
        if tool_results(request):
            return Reply("All of it is done.", chunk_delay=0.05)
        delegate = Call("delegate_to_agent", {"target_agent": "helper", "prompt": "Help"})
        return [Call("echo", {"text": "a"}), Call("echo_approved", {"text": "b"}), delegate]

    agents = [{**PLAIN, "delegates": ["helper"], "model": {"max_concurrency": 1}}, {"id": "helper"}]
    with ReplyDropper(redis_server.port, [b'"token"', b'"prompt"', b'"nonce"']) as proxy:
        lab = make_lab(agents, "all", url=proxy.url)
        lab.script(script)
        run = lab.client.submit("plain", "Go")
        [approval] = wait_until(run.pending_approvals)
        run.steer("Hurry")
        run.approve(approval.execution_id)

        assert answer(run) == "All of it is done."
        assert len(proxy.dropped) > 15
        texts = [message.text for message in lab.client.session(run.session_id).transcript()]
        assert texts == ["Go", "", "a", "b", "Helped.", "Hurry", "All of it is done."]
        assert "".join(data["text"] for data in events_of(run, "text_delta")) == "All of it is done."
        assert (len(lab.client.runs()), len(lab.requests), len(starts(lab, run))) == (2, 3, 2)
