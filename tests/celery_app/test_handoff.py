"""A worker with room runs a job's quick steps in a row, and each is still a Celery task."""

import signal
import threading
import time
from collections import Counter

from celeriac.settings import Settings
from celeriac.testing import Call
from celeriac_workers.celery_app.app import create_app
from tests.faults.common import PLAIN, answer, begin, messages_published
from tests.support.lab import Lab, tool_results
from tests.support.servers import RedisServer, wait_until

CALLS = 10


def many_calls(request):
    done = len(tool_results(request))
    return Call("echo", {"text": str(done)}) if done < CALLS else "Done."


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
    lab.script(lambda request: "Done." if tool_results(request) else Call("wait_for", {"gate": "go"}))
    lab.start_worker(concurrency=2)
    held = [begin(lab, "Go") for _ in range(2)]
    third = lab.client.submit("plain", "Go")
    lab.start_worker(concurrency=2)
    wait_until(lambda: lab.effects(third))
    lab.open_gate("go")
    assert [answer(run) for run in (*held, third)] == ["Done."] * 3


def test_claimed_calls_count_against_the_concurrency_and_outlast_a_stop(make_lab):
    calls = [Call("wait_for", {"gate": gate}) for gate in "abcdef"]
    lab = make_lab([{**PLAIN, "limits": {"max_parallel_tools": 6}}])
    lab.script(lambda request: "Done." if tool_results(request) else calls)
    first = lab.start_worker(concurrency=40)
    runs = [lab.client.submit("plain", "Go")]
    wait_until(lambda: len(lab.effects()) == 6)
    runs += [lab.client.submit("plain", "Go") for _ in range(9)]
    wait_until(lambda: len(lab.effects()) >= 40)
    lab.start_worker()
    wait_until(lambda: len(lab.effects()) == 60)
    assert sorted(Counter(effect["pid"] for effect in lab.effects()).values()) == [20, 40]

    first.signal(signal.SIGTERM)
    for gate in "abcdef":
        lab.open_gate(gate)
        time.sleep(0.1)
    assert [answer(run) for run in runs] == ["Done."] * 10
    assert Counter(effect["what"] for effect in lab.effects()) == {"start": 60, "end": 60}
    assert first.process.wait(30) == 0
