"""The faults. Each is a method that does its harm and starts what repairs it."""

import contextlib
import itertools
import random
import signal
import threading
import time
from dataclasses import dataclass

from celeriac import StoreUnavailableError
from celeriac.settings import ROLES
from tests.faults.common import empty_queues

KINDS = (
    "kill",
    "pause",
    "terminate",
    "restart_redis",
    "drop_connections",
    "empty_queues",
    "duplicate_messages",
)
_TAMPER_SECONDS = 0.5


@dataclass
class Fault:
    kind: str
    start: float
    end: float = 0
    worker: str = ""
    messages: int = 0


class Saboteur:
    def __init__(self, lab, server, seed, lease, workers, command):
        self.log = []
        self._lab = lab
        self._server = server
        self._rng = random.Random(seed)
        self._lease = lease
        self._command = command
        self._numbers = itertools.count()
        self._workers = {}
        self._pauses = {}
        for _ in range(workers):
            self._add_worker()
        lab.wait_for_workers(lab.workers)

    def schedule(self, kinds, count):
        """Each kind about as often as the others, in seeded order."""
        deck = list(itertools.islice(itertools.cycle(kinds), count))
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

    def _add_worker(self):
        name = self._lab.env["CHAOS_WORKER"] = f"w{next(self._numbers)}"
        self._workers[name] = self._lab.start_worker(wait=False, command=self._command)

    def _victim(self, fault, rng):
        """A worker that consumes, and if there is one, a busy one."""
        while True:
            reports = []
            with contextlib.suppress(StoreUnavailableError):
                reports = self._lab.client.overview().workers
            paused = {name for name, timer in self._pauses.items() if timer.is_alive()}
            candidates = [
                (info.active > 0, rng.random(), name)
                for name, worker in self._workers.items()
                for info in reports
                if worker.name in info.name and info.consuming and name not in paused
            ]
            if len(candidates) > 1:
                fault.worker, fault.start = max(candidates)[2], time.time()
                return self._workers[fault.worker]
            assert time.time() < fault.start + 120, f"The workers did not come back:\n{self._lab.logs()}"
            time.sleep(0.05)

    def _kill(self, fault, rng):
        self._victim(fault, rng).kill()
        del self._workers[fault.worker]
        self._add_worker()

    def _terminate(self, fault, rng):
        self._victim(fault, rng).process.terminate()
        del self._workers[fault.worker]
        self._add_worker()

    def _pause(self, fault, rng):
        seconds = self._lease * rng.uniform(1.3, 2)
        worker = self._victim(fault, rng)
        worker.signal(signal.SIGSTOP)
        self._pauses[fault.worker] = timer = threading.Timer(seconds, worker.signal, [signal.SIGCONT])
        timer.start()

    def _restart_redis(self, fault, rng):
        self._server.kill()
        time.sleep(self._lease * rng.uniform(0, 1.2))
        self._server.start()

    def _drop_connections(self, fault, rng):
        with self._server.connect() as redis:
            for kind in ("normal", "pubsub"):
                redis.client_kill_filter(_type=kind, skipme=True)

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
