"""Operations on the deployment as a whole: leases, sweeps, workers, queues."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass

from celeriac._support.bounds import MAX_DEPLOY_SECONDS
from celeriac._support.codec import build, loads
from celeriac.events import Event
from celeriac.results import Overview, QueueInfo, WorkerInfo
from celeriac.settings import ROLES
from celeriac.store.events import EventPage
from celeriac.store.ids import new_id
from celeriac.store.scripts import Op, milliseconds, pairs, present, script


@dataclass(frozen=True, slots=True)
class Profile:
    """What the store must know of an agent, to let its runs in and to end them."""

    queues: Sequence[str] = ()
    """Those of its tools, and of its delegates' tools."""
    narrowest: int | None = None
    """The fewest steps at once that any cluster-wide limit of it or its delegates allows."""
    on_finish: bool | None = None
    delegates: bool | None = None


@dataclass(frozen=True, slots=True)
class Stock:
    """What a worker has, beyond the ids of its agents."""

    offers: Sequence[str]
    profiles: Mapping[str, Profile]


@dataclass(frozen=True, slots=True)
class DeploymentOps:
    """Operations on one namespace."""

    namespace: str

    def renew(self, leases: Mapping[str, str], seconds: float) -> Op[list[str]]:
        """Extend the leases, given as token -> step id. Returns the tokens that are no longer good."""
        lost = yield from script("worker/renew", self.namespace, leases=leases, lease=milliseconds(seconds))
        return [token.decode() for token in lost]

    def sweep(self, lease_seconds: float) -> Op[bool]:
        """Act on all that is due. Returns whether a worker has just gone."""
        while True:
            swept = yield from script("upkeep/sweep", self.namespace, lease=milliseconds(lease_seconds))
            reply = pairs(swept)
            if not reply["more"]:
                return bool(reply["hurry"])

    def end_leases(self, holder: str, lease_seconds: float, step_id: str | None = None) -> Op[int]:
        """Give up all the steps of a process that has died, or one. Returns how many there were."""
        lease = milliseconds(lease_seconds)
        return script("upkeep/end_leases", self.namespace, holder=holder, step=step_id, lease=lease)

    def republish(self, grace_seconds: float, backlogged: Collection[str] = ()) -> Op[int]:
        """Replace lost messages. `backlogged` names the queues that hold messages in another broker."""
        return script(
            "upkeep/republish",
            self.namespace,
            grace=milliseconds(grace_seconds),
            backlogged=dict.fromkeys(backlogged, 1),
        )

    def expire(self, retention_seconds: float) -> Op[int]:
        """Delete a few sessions that have been idle for too long. Returns how many it looked at."""
        return script("upkeep/expire", self.namespace, retention=milliseconds(retention_seconds))

    def unhooked(self, agents: Collection[str]) -> Op[list[str]]:
        """Some runs of these agents that have events for their hooks."""
        found = yield from script("upkeep/read_unhooked", self.namespace, agents=dict.fromkeys(agents, 1))
        return [run_id.decode() for run_id in found]

    def take_events(
        self, run_id: str, taker: str, lease_seconds: float
    ) -> Op[tuple[str, list[Event]] | None]:
        """The run's agent, and some events that its hooks have not had. Ask again until this gives None."""
        lease = milliseconds(lease_seconds)
        taken = yield from script(
            "upkeep/take_events", self.namespace, run=run_id, nonce=new_id(), taker=taker, lease=lease
        )
        if not taken:
            return None
        reply = pairs(taken)
        return reply["agent"].decode(), EventPage.decode(run_id, reply).events

    def report(
        self, worker: WorkerInfo, agents: Sequence[str], seconds: float, stock: Stock | None = None
    ) -> Op[None]:
        """List the worker, with the agents that it has, for the next `seconds`. Its stock is kept for a day."""
        yield from script(
            "upkeep/report",
            self.namespace,
            worker={**asdict(worker), "agents": agents},
            lease=milliseconds(seconds),
            patience=milliseconds(MAX_DEPLOY_SECONDS),
            offers=stock and stock.offers,
            profiles=stock and {name: present(asdict(profile)) for name, profile in stock.profiles.items()},
        )

    def mend(self, thorough: bool) -> Op[None]:
        """Drop what no longer counts. Only data of format 1 needs all of that, unless `thorough`."""
        yield from script("upkeep/mend", self.namespace, thorough=thorough)

    def was_offered(self, offer: str) -> Op[bool]:
        """Whether a worker has reported this in the last day. Each agent is offered as `agent ID`."""
        return (yield (b"ZSCORE", f"{self.namespace}:offers", offer)) is not None

    def leave(self, name: str) -> Op[None]:
        """Take a worker off the list."""
        yield from script("upkeep/leave", self.namespace, name=name)

    def knows_agent(self, agent_id: str) -> Op[bool]:
        """Whether a worker has reported this agent lately."""
        expires = yield (b"ZSCORE", f"{self.namespace}:agents", agent_id)
        return bool(expires) and float(expires) >= int((yield (b"TIME",))[0]) * 1000

    def queues(self) -> Op[list[str]]:
        """The names of the queues in use, without the namespace."""
        names = yield (b"SMEMBERS", f"{self.namespace}:queues")
        return sorted({*ROLES, *(name.decode() for name in names)})

    def pop_messages(self, queues: Sequence[str], seconds: int) -> Op[tuple[str, list[bytes]]]:
        """Take the oldest Celery messages from one of the queues, for another broker."""
        popped = yield (b"BRPOP", *(f"{self.namespace}.{queue}" for queue in queues), seconds)
        if not popped:
            return "", []
        rest = yield (b"RPOP", popped[0], 100)
        return popped[0].decode(), [popped[1], *(rest or ())]

    def overview(self, *, with_waiting_runs: bool = True) -> Op[Overview]:
        """Workers, queues and running totals."""
        reply = pairs((yield from script("client/read_overview", self.namespace)))
        now = reply["now"]
        reports = sorted(map(loads, reply["workers"]), key=lambda report: report["name"])
        workers = tuple(
            build(WorkerInfo, {**report, "queues": tuple(report["queues"])})
            for report in reports
            if report["expires"] >= now
        )
        ready = {queue["name"].decode(): queue for queue in map(pairs, reply["queues"])}
        lines = [pairs(line) for line in reply["lines"]] if with_waiting_runs else []
        queues = []
        for short_name in dict.fromkeys([*ROLES, *sorted(ready)]):
            name = f"{self.namespace}.{short_name}"
            steps = ready.get(short_name, {"depth": 0, "oldest": now})
            held = [line for line in lines if short_name in ("turns", line["name"].decode())]
            runs = sum(line["depth"] for line in held)
            oldest = min(each["oldest"] for each in (steps, *held))
            consumers = sum(worker.consuming and name in worker.queues for worker in workers)
            queues.append(QueueInfo(name, steps["depth"] + runs, (now - oldest) / 1000, consumers, runs))
        totals = {name: float(amount) for name, amount in pairs(reply["totals"]).items()}
        return Overview(workers, tuple(queues), totals)
