"""The faults. Each is a method that does its harm and starts what repairs it."""

import contextlib
import itertools
import os
import random
import signal
import threading
import time
from dataclasses import dataclass

from celeriac import StoreUnavailableError
from celeriac.settings import ROLES
from tests.chaos.fleet import RELEASE, file_of, is_strict
from tests.faults.common import empty_queues

KINDS = (
    "upgrade",
    "kill",
    "kill_process",
    "pause",
    "terminate",
    "change_file",
    "restart_redis",
    "fill_redis",
    "drop_connections",
    "silence_connections",
    "empty_queues",
    "duplicate_messages",
)
"""The upgrade comes first and once. The others are shuffled."""
_TAMPER_SECONDS = 0.5


@dataclass
class Fault:
    kind: str
    start: float
    end: float = 0
    worker: str = ""
    messages: int = 0


class Saboteur:
    def __init__(self, lab, server, proxy, fleet, seed, lease):
        self.log = []
        self.format_beside_release = None
        """The store's, when the release's last worker had gone."""
        self._lab = lab
        self._server = server
        self._proxy = proxy
        self._fleet = fleet
        self._rng = random.Random(seed)
        self._lease = lease
        self._pauses = {}

    def schedule(self, kinds, count):
        """Each kind about as often as the others, in seeded order."""
        deck = list(itertools.islice(itertools.cycle(kind for kind in kinds if kind != "upgrade"), count))
        self._rng.shuffle(deck)
        return deck

    def inject(self, kind):
        # A draw of its own for each fault, so that timing cannot shift what the seed gives the later ones.
        rng = random.Random(self._rng.random())
        self.log.append(fault := Fault(kind, time.time()))
        getattr(self, f"_{kind}")(fault, rng)
        fault.end = time.time()

    def wait_for_pauses(self):
        for timer in self._pauses.values():
            timer.join()

    def _victim(self, fault, rng):
        """Chooses a worker that consumes, and if there is one, a busy one. Returns its report."""
        while True:
            paused = {name for name, timer in self._pauses.items() if timer.is_alive()}
            reports = {name: info for name, info in self._fleet.consuming().items() if name not in paused}
            if len(reports) > 1:
                fault.worker = max(reports, key=lambda name: (reports[name].active > 0, rng.random()))
                fault.start = time.time()
                return reports[fault.worker]
            assert time.time() < fault.start + 120, f"The workers did not come back: {self._fleet.troubles()}"
            time.sleep(0.05)

    def _upgrade(self, fault, rng):
        """Replaces one worker: first the release's code, and once that has all gone, the basic file."""
        fleet = self._fleet
        released = fleet.having(RELEASE)
        fault.worker = (released or fleet.having("basic"))[0]
        fleet.stop(fault.worker)
        if len(released) == 1:
            for worker in fleet.stopped.values():
                worker.process.wait(120)
            with self._server.connect() as redis:
                self.format_beside_release = int(redis.get(f"{self._lab.namespace}:format") or 1)
        file = "basic" if len(released) > 1 else "lax" if fleet.having("strict") else "strict"
        self._lab.wait_for_workers([fleet.add(file)])

    def _kill(self, fault, rng):
        self._victim(fault, rng)
        self._fleet.workers.pop(fault.worker).kill()
        self._fleet.add(file_of(fault.worker))

    def _kill_process(self, fault, rng):
        """The supervisor lives, and is to replace the process."""
        while True:
            pid = self._victim(fault, rng).pid
            # The report may be that of a process which has died already.
            with contextlib.suppress(ProcessLookupError):
                if os.getpgid(pid) == self._fleet.workers[fault.worker].process.pid:
                    return os.kill(pid, signal.SIGKILL)

    def _terminate(self, fault, rng):
        self._victim(fault, rng)
        self._fleet.stop(fault.worker)
        self._fleet.add(file_of(fault.worker))

    def _change_file(self, fault, rng):
        """Restarts a worker with the other file, unless it was the last to have its own."""
        self._victim(fault, rng)
        self._fleet.stop(fault.worker)
        other = "lax" if is_strict(fault.worker) else "strict"
        self._fleet.add(other if self._fleet.having(file_of(fault.worker)) else file_of(fault.worker))

    def _pause(self, fault, rng):
        seconds = self._lease * rng.uniform(1.3, 2)
        self._victim(fault, rng)
        worker = self._fleet.workers[fault.worker]
        worker.signal(signal.SIGSTOP)
        self._pauses[fault.worker] = timer = threading.Timer(seconds, worker.signal, [signal.SIGCONT])
        timer.start()

    def _restart_redis(self, fault, rng):
        self._server.kill()
        time.sleep(self._lease * rng.uniform(0, 1.2))
        self._server.start()

    def _fill_redis(self, fault, rng):
        with self._server.connect() as redis:
            redis.config_set("maxmemory", 1)
            # If any of this were stored, the checker would find a run or a key too many.
            with contextlib.suppress(StoreUnavailableError):
                self._lab.client.submit("plain", "Go", history=[{"role": "user", "content": "Earlier"}])
            time.sleep(self._lease * rng.uniform(0.2, 1.4))
            redis.config_set("maxmemory", 0)

    def _drop_connections(self, fault, rng):
        with self._server.connect() as redis:
            for kind in ("normal", "pubsub"):
                redis.client_kill_filter(_type=kind, skipme=True)

    def _silence_connections(self, fault, rng):
        self._proxy.silence()

    def _empty_queues(self, fault, rng):
        fault.messages = empty_queues(self._lab, self._server) + len(self._take_messages())

    def _duplicate_messages(self, fault, rng):
        taken = self._take_messages()
        with self._server.connect() as redis:
            for queue, message in taken:
                redis.rpush(queue, message, message)
        fault.messages = len(taken)

    def _take_messages(self):
        """Idle workers leave nothing in a queue, so this waits in line with them."""
        queues = [f"{self._lab.namespace}.{role}" for role in ROLES]
        taken, deadline = [], time.monotonic() + _TAMPER_SECONDS
        with self._server.connect() as redis:
            while time.monotonic() < deadline:
                taken += filter(None, [redis.brpop(queues, 0.1)])
        return taken
