"""A worker with room runs a job's quick steps in a row, and each is still a Celery task."""

import os
import signal
import subprocess
import threading
import time
from collections import Counter

import pytest

from celeriac.settings import Settings
from celeriac.testing import Call
from celeriac_workers.celery_app.app import create_app
from tests.faults.common import PLAIN, answer, begin, call_the_prompt, messages_published, worker_info
from tests.support.lab import Lab, events_of, tool_results
from tests.support.servers import RedisServer, wait_until

CALLS = 10
MEDDLING = {**PLAIN, "tools": ["tests.celery_app.meddlers:TOOLS"]}


def many_calls(request):
    done = len(tool_results(request))
    return Call("echo", {"text": str(done)}) if done < CALLS else "Done."


def inspector(lab):
    url, broker = lab.env["CELERIAC_REDIS_URL"], lab.env["CELERIAC_BROKER_URL"] or None
    app = create_app(Settings(url, broker_url=broker, namespace=lab.namespace))
    return app.control.inspect(timeout=30, limit=1)


def test_steps_that_skip_the_broker_are_tasks_with_all_their_events(tmp_path):
    with (
        RedisServer(tmp_path) as server,
        Lab(server.url, tmp_path, [PLAIN], env={"CELERIAC_BROKER_URL": ""}) as lab,
    ):
        lab.script(many_calls)
        lab.start_worker(concurrency=4)
        app = create_app(Settings(server.url, namespace=lab.namespace))
        events, listening = [], threading.Event()
        with app.connection_for_read() as connection:
            receiver = app.events.Receiver(connection, handlers={"*": events.append})
            receiver.on_iteration = listening.set
            thread = threading.Thread(target=receiver.capture, daemon=True)
            thread.start()
            assert listening.wait(30)
            before = messages_published(server)
            assert answer(lab.client.submit("plain", "Go")) == "Done."
            steps = 2 * CALLS + 1
            wait_until(lambda: sum(event["type"] == "task-succeeded" for event in events) == steps)
            receiver.should_stop = True
            thread.join()
        assert messages_published(server) - before < CALLS
    tasks = {}
    for event in events:
        if event["type"].startswith("task-"):
            tasks.setdefault(event["uuid"], []).append(event["type"].removeprefix("task-"))
    assert list(tasks.values()) == [["received", "started", "succeeded"]] * steps
    names = [event["name"] for event in events if event["type"] == "task-received"]
    assert names == ["turn:plain", "tool:echo"] * CALLS + ["turn:plain"]


def test_a_worker_fetches_no_step_for_a_thread_that_a_claimed_step_has(make_lab):
    lab = make_lab([PLAIN])
    lab.script([Call("wait_for", {"gate": "go"})] * 3, "Done.")
    lab.start_worker(concurrency=2)
    run = lab.client.submit("plain", "Go")
    wait_until(lambda: len(lab.effects()) == 2)
    assert list(inspector(lab).reserved().values()) == [[]]
    lab.open_gate("go")
    assert answer(run) == "Done."


def test_claimed_calls_count_against_the_concurrency(make_lab):
    calls = [Call("wait_for", {"gate": gate}) for gate in "abcdef"]
    lab = make_lab([{**PLAIN, "limits": {"max_parallel_tools": 6}}])
    lab.script(lambda request: "Done." if tool_results(request) else calls)
    lab.start_worker(concurrency=40)
    runs = [lab.client.submit("plain", "Go")]
    wait_until(lambda: len(lab.effects()) == 6)
    runs += [lab.client.submit("plain", "Go") for _ in range(9)]
    wait_until(lambda: len(lab.effects()) >= 40)
    lab.start_worker()
    wait_until(lambda: len(lab.effects()) == 60)
    assert sorted(Counter(effect["pid"] for effect in lab.effects()).values()) == [20, 40]


def test_a_stopping_worker_waits_for_a_claimed_call_in_a_thread_of_its_own(make_lab):
    lab = make_lab([PLAIN])
    lab.script([Call("wait_for", {"gate": gate}) for gate in "ab"], "Done.")
    worker = lab.start_worker(concurrency=40)
    run = lab.client.submit("plain", "Go")
    wait_until(lambda: len(lab.effects()) == 2)
    worker.signal(signal.SIGTERM)
    lab.open_gate("a")
    with pytest.raises(subprocess.TimeoutExpired):
        worker.process.wait(3)
    lab.open_gate("b")
    assert worker.process.wait(30) == 0
    assert [data["phase"] for data in events_of(run, "tool_call")] == ["start", "start", "success", "success"]


@pytest.mark.skipif("TEST_BROKER_URL" in os.environ, reason="It drops the connections of a Redis broker")
def test_after_a_reconnection_a_worker_takes_as_many_steps_as_it_has_slots(tmp_path):
    def script(request):
        gate = request["messages"][-1]["content"]
        return "Done." if tool_results(request) or gate == "Hi" else [Call("wait_for", {"gate": gate})] * 6

    def calls_of(gate):
        return Counter(
            each["pid"] for each in lab.effects() if (each["what"], each["text"]) == ("start", gate)
        )

    agent = {**PLAIN, "limits": {"max_parallel_tools": 6}}
    with RedisServer(tmp_path) as server, Lab(server.url, tmp_path, [agent]) as lab:
        lab.script(script)
        first = lab.start_worker(concurrency=40)
        runs = [lab.client.submit("plain", "early")]
        wait_until(lambda: calls_of("early").total() == 6)
        with server.connect() as redis:
            redis.client_kill_filter(_type="normal", skipme=True)
        for _ in range(8):
            assert answer(lab.client.submit("plain", "Hi")) == "Done."

        runs += [lab.client.submit("plain", "late") for _ in range(7)]
        wait_until(lambda: calls_of("late").total() >= 34)
        second = lab.start_worker()
        wait_until(lambda: calls_of("late").total() == 42)
        assert calls_of("late")[worker_info(lab, first).pid] == 34

        lab.open_gate("early")
        lab.open_gate("late")
        assert [answer(run) for run in runs] == ["Done."] * 8
        second.kill()
        wait_until(lambda: [each["prefetch_count"] for each in inspector(lab).stats().values()] == [40], 10)


def test_a_claimed_call_runs_even_if_celery_fails_to_announce_it(make_lab):
    lab = make_lab([MEDDLING], lease=2, env={"TEST_FAILING_EVENTS": "1"})
    calls = [Call("echo", {"text": text}) for text in "abc"]
    lab.script(lambda request: "".join(tool_results(request)) or calls)
    lab.start_worker(concurrency=40)
    assert lab.client.submit("plain", "Go").result(20).content == "abc"
    assert "release unlocked lock" in lab.logs()


def test_what_a_hook_puts_in_a_context_variable_does_not_reach_a_tool(make_lab):
    lab = make_lab([{**MEDDLING, "hooks": ["tests.celery_app.meddlers:bind_tenant"]}])
    lab.script(lambda request: " ".join(tool_results(request)) or [Call("whose", {})] * 3)
    lab.start_worker(concurrency=40)
    for _ in range(5):
        run = lab.client.submit("plain", "Go")
        assert answer(run) == "nobody nobody nobody"
        wait_until(lambda run=run: lab.effects(run))


def test_a_step_that_exits_its_thread_gives_its_slot_back(make_lab):
    lab = make_lab([MEDDLING], lease=1)
    lab.script(call_the_prompt)
    lab.start_worker(concurrency=1)
    assert lab.client.submit("plain", "leave code=3").result(20).content.startswith("Error")
    assert "SystemExit" in lab.logs()


def test_a_worker_that_has_lost_its_broker_claims_no_step_that_flower_would_miss(make_lab, tmp_path):
    def script(request):
        if not tool_results(request):
            broker.kill()
            wait_until(lambda: "Connection to broker lost" in lab.logs())
            time.sleep(0.1)
        return call_the_prompt(request)

    with RedisServer(tmp_path) as broker:
        lab = make_lab([PLAIN], lease=2, env={"CELERIAC_BROKER_URL": broker.url})
        lab.script(script)
        lab.start_worker(concurrency=4)
        run = lab.client.submit("plain", "echo text=later")
        wait_until(lambda: run.info().turns)
        time.sleep(0.2)
        assert not lab.effects()
        broker.start()
        assert answer(run) == "later"


def test_a_run_goes_back_to_the_queue_after_a_second_and_when_its_worker_is_stopping(make_lab, redis_server):
    lab = make_lab([PLAIN])
    lab.script(call_the_prompt)
    worker = lab.start_worker(concurrency=4)
    run = begin(lab, "wait_for gate=late")
    before = messages_published(redis_server)
    time.sleep(1)
    lab.open_gate("late")
    assert (answer(run), messages_published(redis_server) - before) == ("late", 1)

    begin(lab, "wait_for gate=stop")
    before = messages_published(redis_server)
    worker.signal(signal.SIGTERM)
    wait_until(lambda: "Warm shutdown" in lab.logs())
    lab.open_gate("stop")
    assert worker.process.wait(30) == 0
    assert messages_published(redis_server) > before


def test_a_call_that_is_slow_to_start_does_not_start_after_a_cancel(make_lab):
    lab = make_lab([MEDDLING])
    lab.script(call_the_prompt)
    lab.start_worker(concurrency=1)
    run = lab.client.submit("plain", "start_late gate=go")
    wait_until(lambda: events_of(run, "tool_call"))
    run.cancel()
    time.sleep(0.25)
    lab.open_gate("go")
    assert answer(lab.client.submit("plain", "echo text=next")) == "next"
    assert not lab.effects(run)
