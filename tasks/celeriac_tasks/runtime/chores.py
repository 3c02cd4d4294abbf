"""What every worker does beside its steps: sweep, report itself, expire old sessions. There is no leader."""

import contextlib
import math
import time
from collections.abc import Callable, Collection

from celeriac.errors import StoreError, StoreUnavailableError
from celeriac.results import WorkerInfo
from celeriac.store.connection import server_time
from celeriac_tasks.runtime.hooks import Hooks
from celeriac_tasks.runtime.leases import heartbeat_interval
from celeriac_tasks.runtime.logs import log_failure, logger
from celeriac_tasks.runtime.offers import stock_of
from celeriac_tasks.runtime.services import Runtime

TICK_SECONDS = 0.1
"""How often `Chores.tick` is to be called. Timers are this exact."""

_HURRIED_GRACE_SECONDS = 0.4
_HURRY_SECONDS = 5
_OFFER_SECONDS = 30
_DAY = 24 * 3600


class Chores:
    """One worker's share of keeping the deployment going. It belongs to one thread.

    Args:
        runtime: The worker's.
        describe: Says how the worker stands now.
        backlogged: Names the queues that hold messages in another broker.
        check_redis: Called at first and after each failure. While it raises, no chore is done.
    """

    def __init__(
        self,
        runtime: Runtime,
        describe: Callable[[], WorkerInfo],
        backlogged: Callable[[], Collection[str]] = tuple,
        check_redis: Callable[[], None] = lambda: None,
    ) -> None:
        self._runtime = runtime
        self._describe = describe
        self._backlogged = backlogged
        self._check_redis = check_redis
        self._run = runtime.redis.run
        self._store = runtime.deployment
        self._lease = runtime.settings.lease_seconds
        self._hooks = Hooks(runtime)
        runtime.wake_hooks = self._hooks.start
        self._reported: WorkerInfo | None = None
        self._report_at = self._offer_at = self._tidy_at = self._sweep_at = 0.0
        self._hurry = False
        """Whether a worker has just gone, perhaps with messages that it had taken."""
        self._problem: str | None = ""
        self._hurry_until = 0.0
        self._swept_at = math.inf
        """By Redis's clock."""

    def tick(self) -> None:
        """Do what is due. Failures are logged, and an outage only once."""
        try:
            self._tick(time.monotonic())
        except StoreError as error:
            # An outage has many wordings. What Redis lacks when it is back is news.
            problem = "away" if isinstance(error, StoreUnavailableError) else str(error)
            if problem != self._problem:
                logger.warning("%s. Waiting for it.", str(error).rstrip("."))
            self._problem = problem
        except Exception as error:
            log_failure("Upkeep failed", error)

    def look_for_lost_messages(self) -> None:
        """A connection to the broker was replaced, and what it carried is lost. Any thread may call this."""
        self._hurry_until = time.monotonic() + _HURRY_SECONDS

    def leave(self, seconds: float) -> None:
        """Take the worker off the deployment's list, and give its hooks up to `seconds` to finish."""
        if self._reported:
            with contextlib.suppress(StoreError):
                self._run(self._store.leave(self._reported.name))
        self._hooks.finish(seconds)

    def _tick(self, now: float) -> None:
        try:
            if self._problem is not None:
                self._check_redis()
            self._report(now)
            if now >= self._sweep_at:
                self._sweep()
        except StoreError:
            # Redis may come back with less than it had.
            self._swept_at, self._offer_at = -math.inf, 0
            raise
        self._hooks.look()
        if now >= self._tidy_at or self._hurry or self._problem:
            # A worker that starts may be taking the place of one that went a moment ago.
            hurry = self._hurry or not self._tidy_at or now < self._hurry_until
            self._tidy_at = now + heartbeat_interval(self._lease)
            self._expire()
            self._run(self._store.mend(thorough=False))
            # Last, since a full Redis refuses only this, and the chores above are what frees it.
            grace = min(_HURRIED_GRACE_SECONDS, self._lease) if hurry else self._lease
            self._run(self._store.republish(grace, self._backlogged()))
        if self._problem:
            logger.warning("Redis is back.")
        self._problem = None

    def _expire(self) -> None:
        if days := self._runtime.settings.retention_days:
            while self._run(self._store.expire(days * _DAY)) and time.monotonic() < self._tidy_at:
                pass

    def _sweep(self) -> None:
        """A gap since the last sweep means that Redis was down or stalled, the machine slept, or the clock jumped.

        Leases then run out though their workers live, so those get time to renew first.
        """
        now = self._run(server_time())
        if now - self._swept_at > self._lease / 2:
            self._swept_at, self._hurry = math.inf, False
            self._sweep_at = time.monotonic() + 3 * heartbeat_interval(self._lease)
        else:
            self._swept_at = now
            self._hurry = self._run(self._store.sweep(self._lease))

    def _report(self, now: float) -> None:
        if now < self._report_at and self._reported and self._reported.consuming:
            return
        info = self._describe()
        if now >= self._report_at or info != self._reported:
            agents = self._runtime.agents
            stock = stock_of(agents) if now >= self._offer_at else None
            self._run(self._store.report(info, list(agents), self._lease, stock))
            if stock:
                self._run(self._store.mend(thorough=True))
                self._offer_at = now + _OFFER_SECONDS
            self._reported, self._report_at = info, now + self._lease / 4
