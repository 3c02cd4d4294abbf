"""Gives events to agents' hooks, in threads of their own, so that no step ever waits for one."""

import inspect
import os
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from celeriac.errors import StoreError
from celeriac.events import Event
from celeriac.store.ids import new_id
from celeriac_tasks.runtime import user_code
from celeriac_tasks.runtime.calling import in_background, wait_for
from celeriac_tasks.runtime.logs import log_failure, logger
from celeriac_tasks.runtime.services import Runtime

_MOST_AT_ONCE = 64
"""For each agent, so that one whose hooks hang leaves room for the others."""
_SLOW_SECONDS = 5
_HUNG_SECONDS = 60
_MOST_HUNG = 100


@dataclass
class _Delivery:
    """One thread's work on one run."""

    agent_id: str = ""
    """Empty until it has taken events."""
    doing: str = ""
    """The hook call in progress."""
    since: float = 0
    reported: bool = False


class Hooks:
    """Takes the events of this worker's agents from the store. One run's events are delivered in order."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._agents = [name for name, agent in runtime.agents.items() if agent.hooks]
        self._name = new_id()
        self._pid = os.getpid()
        self._deliveries: dict[str, _Delivery] = {}
        self._hung: set[int] = set()

    def look(self) -> None:
        """Start on the runs that have new events, and report the calls that do not return."""
        if not self._agents:
            return
        self._watch()
        busy = Counter(delivery.agent_id for delivery in self._deliveries.copy().values())
        if not (agents := [name for name in self._agents if busy[name] < _MOST_AT_ONCE]):
            return
        room = _MOST_AT_ONCE - max(busy[name] for name in agents) - busy[""]
        runs = self._runtime.redis.run(self._runtime.deployment.unhooked(agents))
        for run_id in [each for each in runs if each not in self._deliveries][: max(room, 0)]:
            self._begin(run_id)

    def start(self, run_id: str) -> None:
        """Start on this run's new events, unless a thread has. A busy worker leaves that to `look`.

        So does a pool's child process, to its parent's.
        """
        if os.getpid() == self._pid and len(self._deliveries) < _MOST_AT_ONCE:
            self._begin(run_id)

    def _begin(self, run_id: str) -> None:
        delivery = _Delivery()
        if self._deliveries.setdefault(run_id, delivery) is delivery:
            in_background(partial(self._deliver, run_id, delivery))

    def finish(self, seconds: float) -> None:
        """Deliver what there is, for up to this long: events that were taken would be lost with the process."""
        with suppress(StoreError):
            self.look()
        deadline = time.monotonic() + seconds
        while self._deliveries and time.monotonic() < deadline:
            time.sleep(0.005)

    def _watch(self) -> None:
        for run_id, delivery in self._deliveries.copy().items():
            seconds = time.monotonic() - delivery.since if delivery.doing else 0
            if seconds > _SLOW_SECONDS and not delivery.reported:
                delivery.reported = True
                logger.warning("%s of run %s has not returned after %d s", delivery.doing, run_id, seconds)
            # Its thread is left behind, so that the run's later events and other runs get their turn.
            if seconds > _HUNG_SECONDS and len(self._hung) < _MOST_HUNG:
                self._hung.add(id(delivery))
                self._deliveries.pop(run_id, None)

    def _deliver(self, run_id: str, delivery: _Delivery) -> None:
        runtime = self._runtime
        take = partial(runtime.deployment.take_events, run_id, self._name, runtime.settings.lease_seconds)
        try:
            while id(delivery) not in self._hung and (taken := runtime.redis.run(take())):
                agent_id, events = taken
                delivery.agent_id = agent_id
                for event in events:
                    for hook in runtime.agents[agent_id].hooks:
                        _call(hook, event, f"A hook of agent {agent_id} on {event.type}", delivery)
        except StoreError:
            pass  # The events that are left will be found again.
        finally:
            self._hung.discard(id(delivery))
            if self._deliveries.get(run_id) is delivery:
                self._deliveries.pop(run_id, None)


def _call(hook: Callable[[Event], Any], event: Event, what: str, delivery: _Delivery) -> None:
    delivery.since, delivery.reported, delivery.doing = time.monotonic(), False, what
    try:
        if inspect.isawaitable(pending := user_code.call(partial(hook, event))):
            wait_for(pending)
    except (Exception, SystemExit) as error:
        log_failure(f"{what} failed", error)
    finally:
        delivery.doing = ""
