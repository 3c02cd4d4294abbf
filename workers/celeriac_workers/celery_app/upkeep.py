"""What every worker does beside its steps: sweep, report itself, expire old sessions. There is no leader."""

import contextlib
import math
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from celery.worker.state import maybe_shutdown

from celeriac.errors import StoreError, StoreUnavailableError
from celeriac.results import WorkerInfo
from celeriac.store.connection import server_time
from celeriac_tasks.runtime.leases import heartbeat_interval
from celeriac_tasks.runtime.logs import log_failure, logger
from celeriac_tasks.runtime.services import Runtime
from celeriac_workers.celery_app.broker import reads_store_directly
from celeriac_workers.celery_app.liveness import Liveness
from celeriac_workers.celery_app.relay import Relay

_TICK_SECONDS = 0.1
_DAY = 24 * 3600


class Upkeep:
    def __init__(self, runtime: Runtime, worker: Any) -> None:
        self._runtime = runtime
        self._run = runtime.redis.run
        self._store = runtime.deployment
        self._lease = runtime.settings.lease_seconds
        self._name: str = worker.hostname
        self.liveness = Liveness(worker, self._lease)
        self._stopped = threading.Event()
        direct = reads_store_directly(worker.app, runtime.redis.address)
        self._relay = None if direct else Relay(runtime, worker.app, self._stopped)
        self._thread = threading.Thread(target=self._loop, name="upkeep", daemon=True)
        self._hooks = ThreadPoolExecutor(1, "hooks")
        self._delivery: Future[None] | None = None
        self._reported: WorkerInfo | None = None
        self._report_at = self._tidy_at = self._sweep_at = 0.0
        self._problem: str | None = ""
        self._policy: str | None = None
        self._swept_at = math.inf
        """By Redis's clock."""

    def start(self) -> None:
        self._thread.start()
        if self._relay:
            self._relay.start()

    def stop(self) -> None:
        self._stopped.set()
        if self._thread.is_alive():
            self._thread.join(5)
        with contextlib.suppress(StoreError):
            self._run(self._store.leave(self._name))

    def wait_for_broker(self) -> None:
        """Where Redis is the broker, this spares Celery's back-off, which logs errors and grows to half a minute."""
        while not self._relay:
            try:
                self._run(self._store.overview())
            except StoreUnavailableError:
                maybe_shutdown()
                time.sleep(_TICK_SECONDS)
            except StoreError:
                return
            else:
                return

    def _loop(self) -> None:
        while not self._stopped.is_set():
            try:
                self._tick(time.monotonic())
            except StoreError as error:
                if not self._problem:
                    logger.warning("%s. Waiting for it.", str(error).rstrip("."))
                self._problem, self._swept_at, self._tidy_at = str(error), -math.inf, 0
            except Exception as error:
                log_failure("Upkeep failed", error)
            self._stopped.wait(_TICK_SECONDS)

    def _tick(self, now: float) -> None:
        if self._problem is not None:
            self._check_eviction()
        self._report(now)
        if now >= self._sweep_at:
            self._sweep()
        if now >= self._tidy_at:
            self._tidy_at = now + heartbeat_interval(self._lease)
            self._run(self._store.republish(self._lease, self._relay.backlogged() if self._relay else ()))
            if days := self._runtime.settings.retention_days:
                while self._run(self._store.expire(days * _DAY)) and time.monotonic() < self._tidy_at:
                    pass
        if self._problem:
            logger.warning("Redis is back.")
        self._problem = None

    def _check_eviction(self) -> None:
        policy = self._run(self._store.eviction_policy())
        if policy and policy != self._policy:
            logger.warning(
                "Redis has maxmemory-policy %s: when full, it can evict sessions and jobs. Set it to noeviction.",
                policy,
            )
        self._policy = policy

    def _sweep(self) -> None:
        """A gap since the last sweep means that Redis was down or stalled, the machine slept, or the clock jumped.

        Leases then run out though their workers live, so those get time to renew first.
        """
        now = self._run(server_time())
        if now - self._swept_at > self._lease / 2:
            self._swept_at = math.inf
            self._sweep_at = time.monotonic() + 3 * heartbeat_interval(self._lease)
        else:
            self._swept_at = now
            self._deliver(self._run(self._store.sweep(self._lease)))

    def _report(self, now: float) -> None:
        if now < self._report_at and self._reported and self._reported.consuming:
            return
        info = self.liveness.describe(lambda: self._run(self._store.overview()))
        if now >= self._report_at or info != self._reported:
            self._run(self._store.report(info, list(self._runtime.agents), self._lease))
            self._reported, self._report_at = info, now + self._lease / 4

    def _deliver(self, run_ids: list[str]) -> None:
        """Events that no step follows, such as a cancel, reach hooks here. A slow hook must not delay the sweep."""

        def deliver() -> None:
            for run_id in run_ids:
                self._runtime.deliver_events(run_id)

        if run_ids and (self._delivery is None or self._delivery.done()):
            self._delivery = self._hooks.submit(deliver)
