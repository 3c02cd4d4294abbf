"""Runs jobs on real workers while faults are injected, then checks every promise."""

import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from celeriac.results import FINAL_STATUSES
from tests.chaos import faults, workload
from tests.chaos.checker import LEFTOVER, Checker
from tests.chaos.recovery import recovery_times
from tests.chaos.users import Users
from tests.faults.altered import altered_worker
from tests.faults.common import leftover_keys
from tests.support.lab import Lab
from tests.support.servers import RedisServer, wait_until

LEASE = 2
_SECONDS_TO_SETTLE = 90


@dataclass(frozen=True)
class Report:
    statuses: Counter
    faults: list
    model_faults: Counter
    events: Counter
    violations: dict
    recovery: dict

    @property
    def broken(self):
        return {promise: cases for promise, cases in self.violations.items() if cases}


def run_chaos(
    folder, *, seed, runs, fault_count, workers, kinds=faults.KINDS, gap=1.0, weights=None, fencing=True
):
    """The seed fixes the jobs, the faults and their order. What each fault hits depends on timing."""
    jobs = workload.plan_jobs(seed, runs, weights or workload.WEIGHTS, LEASE)
    model = workload.Model(seed, jobs)
    with (
        RedisServer(folder, durable=True) as server,
        Lab(server.url, folder, workload.AGENTS, lease=LEASE) as lab,
    ):
        lab.script(model)
        command = None if fencing else altered_worker(lab, "unfenced")
        saboteur = faults.Saboteur(lab, server, seed, LEASE, workers, command)
        _play(Users(lab.client, jobs, seed), saboteur, saboteur.schedule(kinds, fault_count), gap, lab.client)

        checker = Checker(lab, jobs, model.requests)
        violations = checker.check()
        for session in {job.session for job in jobs if job.session}:
            lab.client.session(session).delete()
        violations[LEFTOVER] += leftover_keys(server, lab.namespace)
    return Report(
        Counter(record.info.status for record in checker.records),
        saboteur.log,
        Counter(request.fault for request in model.requests if request.fault),
        Counter(event.type for record in checker.records for event in record.events),
        violations,
        recovery_times(saboteur.log, model.requests, checker),
    )


def _play(users, saboteur, schedule, gap, client):
    """Jobs arrive all the while, so that every fault finds work in progress."""
    stop = threading.Event()
    allowed = 0.0

    def act():
        progress = 0.0
        while not stop.wait(0.05):
            progress = min(allowed, progress + 0.05 / gap / len(schedule))
            users.act(progress)

    with ThreadPoolExecutor(1) as pool:
        acting = pool.submit(act)
        try:
            for number, kind in enumerate(schedule, 1):
                allowed = min(1, (number + 0.5) / len(schedule))
                time.sleep(gap)
                saboteur.inject(kind)
            saboteur.wait_for_pauses()
            deadline = time.monotonic() + _SECONDS_TO_SETTLE

            def settled():
                return users.done and all(info.status in FINAL_STATUSES for info in client.runs(100_000))

            wait_until(lambda: acting.done() or time.monotonic() > deadline or settled(), 600, 0.5)
        finally:
            stop.set()
        acting.result()
