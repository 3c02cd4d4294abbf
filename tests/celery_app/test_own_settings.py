"""A user's own app runs steps whatever its settings, or says at start what to change."""

import time

import pytest
from celery import Celery

from tests.celery_app.own_app import health, start_own_worker
from tests.faults.common import PLAIN, answer, begin, call_the_prompt, starts, worker_info
from tests.support.servers import wait_until

STRICT = """
app.conf.update(
    task_create_missing_queues=False,
    task_queues=[Queue(own_queue)],
    task_routes={"*": {"queue": own_queue}},
    task_time_limit=1,
    task_soft_time_limit=0.5,
    task_default_rate_limit="1/h",
    task_annotations={"*": {"rate_limit": "1/h", "acks_late": False}, "celeriac.tool": {"time_limit": 1}},
    task_acks_late=False,
    task_always_eager=True,
    task_serializer="pickle",
    worker_max_tasks_per_child=1,
    worker_prefetch_multiplier=16,
)
"""
THREADS = ("-P", "threads", "-c", "2")


@pytest.fixture
def lab(make_lab):
    lab = make_lab([PLAIN], lease=2)
    lab.script(call_the_prompt)
    return lab


def clients_app(lab):
    app = Celery(broker=lab.env["CELERIAC_BROKER_URL"] or lab.env["CELERIAC_REDIS_URL"], set_as_current=False)
    app.conf.update(task_default_queue=f"shop-{lab.namespace}", control_exchange=f"shop-{lab.namespace}")
    return app


def assert_runs_a_slow_tool_once(lab):
    run = lab.client.submit("plain", "echo text=slow seconds=1.5")
    assert (answer(run), len(starts(lab, run))) == ("slow", 1)


def test_limits_of_the_app_bind_its_own_tasks_and_spare_the_steps(lab):
    start_own_worker(lab, STRICT, "-P", "prefork", "-c", "2")
    assert_runs_a_slow_tool_once(lab)
    assert "time limit" not in lab.logs()

    with clients_app(lab) as app:
        app.send_task("dawdle")
    wait_until(lambda: "time limit (0.5s) exceeded for dawdle" in lab.logs())


def test_queues_option_may_name_our_queues_though_the_app_creates_none(lab):
    queues = f"{lab.namespace}.turns,{lab.namespace}.tools"
    start_own_worker(lab, STRICT, *THREADS, "-Q", queues)
    assert answer(lab.client.submit("plain", "echo text=a")) == "a"
    assert f"does not consume {lab.namespace}.summaries. Add them to -Q" in lab.logs()


@pytest.mark.parametrize(
    "options",
    [
        {"global_keyprefix": "shop:"},
        {"priority_steps": [1, 5], "sep": ":", "queue_order_strategy": "priority"},
    ],
    ids=["key prefix", "no priority 0"],
)
def test_transport_options_that_rename_the_lists_work(lab, options):
    start_own_worker(lab, f"app.conf.broker_transport_options = {options}", *THREADS)
    assert answer(lab.client.submit("plain", "echo text=a")) == "a"


def test_gevent_pool_runs_steps_beyond_the_time_limit(lab):
    start_own_worker(lab, "app.conf.task_time_limit = 1", "-P", "gevent", "-c", "4")
    assert_runs_a_slow_tool_once(lab)
    assert answer(lab.client.submit("plain", "nap seconds=0")) == '{"slept":0.0}'


def test_solo_pool_is_healthy_during_a_step_longer_than_the_lease(lab):
    worker = start_own_worker(lab, "", "-P", "solo")
    run = begin(lab, "wait_for gate=long")
    time.sleep(3)
    wait_until(lambda: (info := worker_info(lab, worker)) and info.consuming, timeout=10)
    lab.open_gate("long")
    assert answer(run) == "long"


def test_app_that_refuses_json_is_told_so_and_takes_no_message(lab):
    lab.client.submit("plain", "echo text=a")
    worker = start_own_worker(lab, "app.conf.accept_content = ['msgpack']", *THREADS, wait=False)
    assert worker.process.wait(60) == 2
    assert "add 'json' to accept_content" in lab.logs()
    assert "Traceback" not in lab.logs()
    assert lab.client.overview().workers == ()


def test_worker_without_our_queues_says_so_and_is_not_healthy_until_it_gets_them(lab):
    worker = start_own_worker(lab, "", *THREADS, "-Q", f"shop-{lab.namespace}", wait=False)
    wait_until(lambda: " ready." in lab.logs())
    assert f"add {lab.namespace}.turns,{lab.namespace}.tools,{lab.namespace}.summaries to -Q" in lab.logs()
    assert health(lab).stdout.startswith("Unhealthy")

    with clients_app(lab) as app:
        app.control.add_consumer(f"{lab.namespace}.turns", reply=True, limit=1, timeout=60)
    lab.wait_for_workers([worker])
    lab.script("Hello.")
    assert answer(lab.client.submit("plain", "Hi")) == "Hello."


def test_cancelling_tasks_on_a_lost_connection_is_warned_of(lab):
    settings = "app.conf.worker_cancel_long_running_tasks_on_connection_loss = True"
    start_own_worker(lab, settings, *THREADS)
    assert "Set worker_cancel_long_running_tasks_on_connection_loss to False" in lab.logs()
