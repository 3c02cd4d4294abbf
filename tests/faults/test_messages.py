"""The broker loses, repeats and piles up messages; clients race."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from kombu.utils import json

from celeriac.testing import Call
from tests.faults.altered import altered_worker
from tests.faults.backlog import run_backlog
from tests.faults.common import PLAIN, answer, call_the_prompt, empty_queues, starts
from tests.support.lab import tool_results
from tests.support.servers import wait_until


def two_batches(request):
    done = len(tool_results(request))
    return [Call("echo", {"text": str(done + n)}) for n in range(3)] if done < 6 else "Done."


def assert_nothing_ran_twice(lab, runs):
    assert [answer(run) for run in runs] == ["Done."] * len(runs)
    assert len(lab.requests) == 3 * len(runs)
    for run in runs:
        assert sorted(effect["text"] for effect in starts(lab, run)) == list("012345")


def test_runs_finish_the_same_after_the_queues_are_emptied(make_lab, redis_server):
    lab = make_lab([PLAIN], "turns", lease=2)
    lab.script(two_batches)
    runs = [lab.client.submit("plain", "Go") for _ in range(3)]
    wait_until(lambda: sum(run.info().turns for run in runs) == 3)
    wait_until(lambda: empty_queues(lab, redis_server))
    lab.start_worker("tools")
    assert_nothing_ran_twice(lab, runs)


def test_runs_finish_the_same_when_every_message_arrives_twice(make_lab):
    lab = make_lab([PLAIN])
    lab.script(two_batches)
    runs = [lab.client.submit("plain", "Go") for _ in range(10)]
    command = [*altered_worker(lab, "publish_twice"), "--loglevel", "INFO"]
    lab.start_workers("all", "all", command=command)

    assert_nothing_ran_twice(lab, runs)
    wait_until(lambda: lab.logs().count("'not needed:") >= 9 * len(runs))


@pytest.mark.skipif("TEST_BROKER_URL" in os.environ, reason="This is about Redis as the broker")
def test_message_that_a_stopping_worker_put_back_is_run_by_the_next(make_lab, redis_server):
    lab = make_lab([PLAIN], "turns", lease=600)
    lab.script(call_the_prompt)
    run = lab.client.submit("plain", "echo text=a")
    with redis_server.connect() as redis:
        queue = f"{lab.namespace}.tools"
        message = json.loads(wait_until(lambda: redis.lindex(queue, 0)))
        # kombu puts a message back with its body as bytes, which only its own JSON has.
        redis.lset(queue, 0, json.dumps({**message, "body": message["body"].encode()}))
    lab.start_worker("tools")
    assert (answer(run), lab.logs().count("Can't decode")) == ("a", 0)


def test_backlog_with_no_worker_does_not_multiply_and_then_finishes(tmp_path):
    outcome = run_backlog(tmp_path, jobs=300, idle_seconds=3, lease=1, workers=1, concurrency=8)
    assert (outcome.messages_while_idle, outcome.completed) == (300, 300)
    # On a loaded machine, a step can lose its short lease.
    assert outcome.messages < 400


@pytest.fixture(scope="module")
def lab(make_module_lab):
    return make_module_lab([PLAIN], "all", "all")


def test_submits_to_one_session_at_once_run_in_order(lab):
    def script(request):
        time.sleep(0.02)
        return f"Re: {request['messages'][-1]['content']}"

    lab.script(script)
    with ThreadPoolExecutor(8) as pool:
        prompts = dict(pool.map(lambda n: (lab.client.submit("plain", n, session_id="s").id, n), "abcdefgh"))
    in_order = [info.id for info in reversed(lab.client.runs(session_id="s"))]

    assert [answer(lab.client.run(each)) for each in in_order] == [
        f"Re: {prompts[each]}" for each in in_order
    ]
    texts = [message.text for message in lab.client.session("s").transcript()]
    assert texts == [text for each in in_order for text in (prompts[each], f"Re: {prompts[each]}")]
    assert [len(request["messages"]) for request in lab.requests] == list(range(1, 16, 2))


def test_twenty_submits_with_one_idempotency_key_make_one_run(lab):
    lab.script(call_the_prompt)
    with ThreadPoolExecutor(20) as pool:
        runs = list(
            pool.map(lambda _: lab.client.submit("plain", "echo text=a", idempotency_key="k"), range(20))
        )

    assert len({run.id for run in runs}) == 1
    assert (answer(runs[0]), len(lab.requests), len(starts(lab, runs[0]))) == ("a", 2, 1)
