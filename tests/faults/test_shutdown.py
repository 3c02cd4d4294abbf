"""Stopping a worker, and telling whether it consumes."""

import signal

import psutil
import pytest

from celeriac.settings import ROLES, Settings
from celeriac_workers.celery_app.app import create_app
from tests.faults.common import PLAIN, answer, begin, call_the_prompt, starts, worker_info
from tests.support.lab import events_of
from tests.support.servers import wait_until


def gone(processes):
    def runs(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return not any(map(runs, processes))


@pytest.mark.parametrize("pool", ["threads", "prefork"])
def test_sigterm_lets_running_steps_finish_and_takes_no_more(make_lab, pool):
    lab = make_lab([PLAIN], lease=2)
    lab.script(call_the_prompt)
    worker = lab.start_worker(pool=pool, concurrency=2)
    run = begin(lab, "wait_for gate=go")
    family = psutil.Process(worker.process.pid).children(recursive=True)
    worker.signal(signal.SIGTERM)  # To the whole group, as systemd sends it.
    wait_until(lambda: not getattr(worker_info(lab, worker), "consuming", False))
    later = lab.client.submit("plain", "echo text=later")
    lab.start_worker()
    assert answer(later) == "later"
    assert worker.process.poll() is None
    lab.open_gate("go")

    assert (answer(run), worker.process.wait(60)) == ("go", 0)
    assert (len(starts(lab, run)), events_of(run, "retry")) == (1, [])
    assert starts(lab, later)[0]["pid"] not in [process.pid for process in family]
    assert "Traceback" not in lab.logs()
    wait_until(lambda: gone(family))


def test_second_signal_ends_the_worker_at_once_and_leaves_no_process(make_lab):
    lab = make_lab([PLAIN], lease=1)
    lab.script(call_the_prompt)
    worker = lab.start_worker(pool="prefork", concurrency=2)
    run = begin(lab, "wait_again gate=go")
    family = psutil.Process(worker.process.pid).children(recursive=True)
    worker.process.terminate()
    wait_until(lambda: not getattr(worker_info(lab, worker), "consuming", False))
    worker.process.terminate()
    worker.process.wait(60)
    wait_until(lambda: gone(family))

    lab.open_gate("go")
    lab.start_worker()
    assert answer(run) == "go"


def test_worker_that_is_paused_or_has_no_consumer_does_not_count_as_consuming(make_lab, redis_server):
    lab = make_lab([PLAIN], lease=1)
    lab.script(lambda request: "Done.")
    worker = lab.start_worker()
    worker.signal(signal.SIGSTOP)
    wait_until(lambda: worker_info(lab, worker) is None)
    worker.signal(signal.SIGCONT)
    lab.wait_for_workers()

    broker = lab.env["CELERIAC_BROKER_URL"] or None
    with create_app(Settings(redis_server.url, broker, namespace=lab.namespace)) as app:
        for role in ROLES:
            assert app.control.cancel_consumer(f"{lab.namespace}.{role}", reply=True, limit=1, timeout=60)
        wait_until(lambda: (info := worker_info(lab, worker)) and not info.consuming and not info.queues)
        assert [queue.workers for queue in lab.client.overview().queues] == [0, 0, 0]
        app.control.add_consumer(f"{lab.namespace}.turns")
        lab.wait_for_workers()
    assert lab.run("plain")[1].content == "Done."
