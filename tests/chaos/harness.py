"""Runs jobs on real workers while faults are injected, then checks every promise."""

import contextlib
import math
import threading
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from celeriac import Client
from celeriac.results import FINAL_STATUSES
from tests.chaos import deploy_checks, faults, queue_checks, run_checks, workload
from tests.chaos.evidence import Broken, Evidence
from tests.chaos.fleet import RELEASE, Fleet
from tests.chaos.model import Model
from tests.chaos.recovery import recovery_times
from tests.chaos.tools import ALL_ENDED
from tests.chaos.users import Users
from tests.faults.common import leftover_keys
from tests.faults.proxy import Silencer
from tests.support.lab import Lab
from tests.support.servers import RedisServer

LEASE = 2
_SECONDS_TO_SETTLE = 90
_UPGRADE_SHARE = 0.08
_TICK_SECONDS = 0.05


@dataclass(frozen=True)
class Report:
    statuses: Counter
    faults: list
    model_faults: Counter
    events: Counter
    checks: Counter
    violations: dict
    recovery: dict

    @property
    def broken(self):
        return {promise: cases for promise, cases in self.violations.items() if cases}


def run_chaos(
    folder, *, seed, runs, fault_count, workers, kinds=faults.KINDS, gap=1.0, weights=None, bugs=()
):
    """The seed fixes the jobs, the faults and their order. What each fault hits depends on timing."""
    if bugs:  # Workers with planted bugs have no supervisor, and are never the release's.
        kinds = [kind for kind in kinds if kind not in ("upgrade", "kill_process")]
    upgrades = ["upgrade"] * (2 * workers - 1) if "upgrade" in kinds else []
    basic = int(runs * _UPGRADE_SHARE) if upgrades else 0
    jobs = workload.plan_jobs(seed, runs, weights or workload.WEIGHTS, LEASE, basic)
    model = Model(seed, jobs)
    with (
        RedisServer(folder, durable=True) as server,
        Silencer(server.port) as proxy,
        Lab(server.url, folder, [], lease=LEASE) as lab,
        Client(proxy.url, namespace=lab.namespace) as client,
        contextlib.closing(queue_checks.LineWatch(server, lab.namespace)) as watch,
    ):
        lab.script(model)
        lab.model.requests = deque(maxlen=0)  # The script keeps its own, smaller log.
        fleet = Fleet(lab, [proxy.url, proxy.url, server.url], bugs)
        for number in range(workers):
            fleet.add(RELEASE if upgrades else "lax" if number % 2 else "strict")
        lab.wait_for_workers(lab.workers)
        saboteur = faults.Saboteur(lab, server, proxy, fleet, seed, LEASE)
        users = Users(client, jobs, seed, lab.open_gate)
        with _Play(users, watch, gap) as play:
            play.phase(saboteur, upgrades, basic)
            play.phase(saboteur, saboteur.schedule(kinds, fault_count), runs)
            saboteur.wait_for_pauses()
            _settle(play, users, lab.client)
        lab.open_gate(ALL_ENDED)
        _wait(lambda: not fleet.troubles() and not _has_finishes(server, lab.namespace))

        evidence = Evidence(lab, jobs, model.requests, saboteur.log)
        evidence.violations[Broken.INVALID] += lab.model.rejected
        evidence.violations[Broken.WORKER] += fleet.troubles()
        if upgrades:
            _check_formats(evidence, saboteur, server, lab.namespace)
        run_checks.check(evidence)
        deploy_checks.check(evidence)
        queue_checks.check(evidence, lab, server, watch.lines)
        report = _report(evidence)
        if report.broken:  # Redis's data is kept too, to find out why.
            for name, entries in (("faults", saboteur.log), ("requests", model.requests)):
                (folder / f"{name}.txt").write_text("\n".join(map(str, entries)))
        else:
            for session in {job.session for job in jobs if job.session}:
                lab.client.session(session).delete()
            # A call that timed out may hold its permit a little longer.
            _wait(lambda: not leftover_keys(server, lab.namespace), 5 * LEASE)
            report.violations[Broken.LEFTOVER] += leftover_keys(server, lab.namespace)
    return report


class _Play:
    """Jobs arrive all the while, so that every fault finds work in progress."""

    def __init__(self, users, watch, gap):
        self._gap = gap
        self._count = self._allowed = self._jobs_a_second = 0
        self._stop = threading.Event()
        self._pool = ThreadPoolExecutor(2)
        self._threads = [self._pool.submit(self._act, users), self._pool.submit(self._look, watch)]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._pool.shutdown()
        for thread in self._threads:
            thread.result()

    @property
    def has_failed(self):
        return any(thread.done() for thread in self._threads)

    def phase(self, saboteur, schedule, last):
        """Spreads the jobs up to number `last` over these faults."""
        first = self._allowed
        for number, kind in enumerate(schedule, 1):
            if self.has_failed:
                return
            self._jobs_a_second = (last - first) / len(schedule) / self._gap
            self._allowed = first + (last - first) * min(1, (number + 0.5) / len(schedule))
            time.sleep(self._gap)
            saboteur.inject(kind)
        self._allowed = self._count = last

    def _act(self, users):
        while not self._stop.wait(_TICK_SECONDS):
            self._count = min(self._allowed, self._count + _TICK_SECONDS * self._jobs_a_second)
            users.act(self._count)

    def _look(self, watch):
        while not self._stop.wait(_TICK_SECONDS):
            watch.look()


def _wait(condition, seconds=_SECONDS_TO_SETTLE):
    """If the condition never holds, the checks say why."""
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.3)


def _settle(play, users, client):
    """Waits for every run to end, for as long as some do. A busy machine may have left many."""
    most, deadline = -1, math.inf
    while not play.has_failed and time.monotonic() < deadline:
        users.cancel_the_metered()
        is_done = users.done
        ended = [info.status in FINAL_STATUSES for info in client.runs(100_000)]
        if is_done and all(ended):
            return
        if sum(ended) > most:
            most, deadline = sum(ended), time.monotonic() + _SECONDS_TO_SETTLE
        time.sleep(0.3 + len(ended) / 1000)


def _has_finishes(server, namespace):
    """Once every run has ended, the steps that are left are those of `on_finish`."""
    with server.connect() as redis:
        return any(redis.scan_iter(f"{namespace}:*:steps", 10_000))


def _check_formats(evidence, saboteur, server, namespace):
    with server.connect() as redis:
        formats = saboteur.format_beside_release, int(redis.get(f"{namespace}:format"))
    evidence.expect(formats == (1, 2), Broken.UPGRADE, "beside the release, and at the end", formats)


def _report(evidence):
    return Report(
        Counter(record.info.status for record in evidence.records),
        evidence.faults,
        Counter(request.fault for request in evidence.requests if request.fault),
        Counter(
            "summary_ahead" if event.data.get("ahead") else event.type
            for record in evidence.records
            for event in record.events
        ),
        evidence.checks,
        evidence.violations,
        recovery_times(evidence),
    )
