"""Workers that stop or die leave no job standing. The lease is far longer than the tests wait."""

import os
import signal
import threading

import pytest

from celeriac_workers.processes.supervisor import POOLS
from tests.faults.common import PLAIN, answer, begin, call_the_prompt, starts
from tests.support.servers import wait_until

LEASE = 600


def test_no_job_waits_for_a_lease_when_workers_are_stopped_under_light_load(make_lab):
    lab = make_lab([PLAIN], "all", "all", "all", lease=LEASE)
    lab.script(call_the_prompt)
    runs, stop = [], threading.Event()

    def trickle():
        while not stop.wait(0.05):
            runs.append(lab.client.submit("plain", "echo text=a"))

    (thread := threading.Thread(target=trickle)).start()
    try:
        for worker in lab.workers[:2]:
            wanted = len(runs) + 5
            wait_until(lambda wanted=wanted: len(runs) >= wanted)
            worker.process.terminate()
            assert worker.process.wait(60) == 0
    finally:
        stop.set()
        thread.join()
    assert {answer(run) for run in runs} == {"a"}


@pytest.mark.parametrize("pool", POOLS)
def test_steps_of_a_process_that_was_seen_to_die_are_taken_over_at_once(make_lab, pool):
    lab = make_lab([PLAIN], lease=LEASE)
    lab.start_worker(pool=pool, concurrency=2)
    lab.script(call_the_prompt)
    run = begin(lab, "wait_again gate=later")
    os.kill(starts(lab, run)[0]["pid"], signal.SIGKILL)
    wait_until(lambda: len(starts(lab, run)) == 2)

    lab.open_gate("later")
    assert answer(run) == "later"
