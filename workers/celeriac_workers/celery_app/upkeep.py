"""Runs a worker's chores, and its relay if it needs one, for as long as the Celery worker lives."""

import contextlib
import threading
import time
from typing import Any

from celeriac.errors import StoreError, StoreUnavailableError
from celeriac.results import WorkerInfo
from celeriac_tasks.runtime.chores import TICK_SECONDS, Chores
from celeriac_tasks.runtime.services import Runtime
from celeriac_workers.celery_app import private
from celeriac_workers.celery_app.broker import reads_store_directly
from celeriac_workers.celery_app.liveness import Liveness
from celeriac_workers.celery_app.redis_check import RedisCheck
from celeriac_workers.celery_app.relay import Relay

_SECONDS_FOR_HOOKS = 15


class Upkeep:
    """The threads beside a worker's pool.

    Args:
        runtime: The worker's.
        worker: Celery's.
        takes_steps: Whether it starts with any of our queues. If not, it is no part of the deployment
            until it is given one.
    """

    def __init__(self, runtime: Runtime, worker: Any, takes_steps: bool) -> None:
        self._takes_steps = takes_steps
        self._run = runtime.redis.run
        self._store = runtime.deployment
        runtime.takes_turns = runtime.settings.queue("turns") in worker.app.amqp.queues.consume_from
        self.liveness = Liveness(worker, runtime.settings)
        self._stopped = threading.Event()
        self._exit_if_asked = private.shutdown_check()
        direct = reads_store_directly(worker.app, runtime.redis.address)
        self._relay = None if direct else Relay(runtime, worker.app, self._stopped)
        self._thread = threading.Thread(target=self._loop, name="upkeep", daemon=True)
        self._check = RedisCheck(runtime, worker.app, direct)
        backlogged = self._relay.backlogged if self._relay else tuple
        self._chores = Chores(runtime, self._describe, backlogged, self._check.run)
        if self._relay:
            self._relay.on_reconnect = self._chores.look_for_lost_messages
        self._has_consumed = False

    def check_redis(self) -> None:
        """Raise a `StoreError` if Redis is up and unfit."""
        if self._takes_steps:
            with contextlib.suppress(StoreUnavailableError):
                self._check.run()

    def on_connected(self) -> None:
        """The consumer is about to take messages."""
        if self._has_consumed:
            self._chores.look_for_lost_messages()
        self._has_consumed = True

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopped.set()
        if self._thread.is_alive():
            self._thread.join(5)
        self._chores.leave(_SECONDS_FOR_HOOKS)

    def wait_for_broker(self) -> None:
        """Where Redis is the broker, this spares Celery's back-off, which logs errors and grows to half a minute.

        Raises:
            StoreError: The worker has been waiting to start, and the Redis that has come up is unfit.
        """
        while self._exit_if_asked and self._takes_steps and not (self._relay and self._relay.needed):
            try:
                if not self._has_consumed:
                    self._check.run()
                self._run(self._store.overview())
            except StoreUnavailableError:
                self._exit_if_asked()
                time.sleep(TICK_SECONDS)
            except StoreError:
                if self._has_consumed:
                    return
                raise
            else:
                return

    def _describe(self) -> WorkerInfo:
        return self.liveness.describe(lambda: self._run(self._store.overview(with_waiting_runs=False)))

    def _loop(self) -> None:
        while not (self._takes_steps or self.liveness.has_our_queues()):
            if self._stopped.wait(self.liveness.interval):
                return
        if self._relay:
            self._relay.start()
        while not self._stopped.is_set():
            self._chores.tick()
            self._stopped.wait(TICK_SECONDS)
