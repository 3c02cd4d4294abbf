"""Operations on the deployment as a whole: leases, sweeps, workers, queues."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass

from celeriac._support.codec import loads
from celeriac.errors import StoreError, StoreUnavailableError
from celeriac.events import Event
from celeriac.results import Overview, QueueInfo, WorkerInfo
from celeriac.settings import ROLES
from celeriac.store.events import decode_events
from celeriac.store.ids import new_id
from celeriac.store.scripts import Op, pairs, script


def milliseconds(seconds: float) -> int:
    return round(seconds * 1000)


@dataclass(frozen=True, slots=True)
class DeploymentOps:
    namespace: str

    def renew(self, leases: Mapping[str, str], seconds: float) -> Op[list[str]]:
        """Extend the leases, given as token -> step id. Returns the tokens that are no longer good."""
        lost = yield from script("renew", self.namespace, leases=leases, lease=milliseconds(seconds))
        return [token.decode() for token in lost]

    def sweep(self, lease_seconds: float) -> Op[list[str]]:
        """Act on all that is due. Returns runs with events for their hooks."""
        while True:
            more, unhooked = yield from script("sweep", self.namespace, lease=milliseconds(lease_seconds))
            if not more:
                return [run_id.decode() for run_id in unhooked]

    def republish(self, grace_seconds: float, backlogged: Collection[str] = ()) -> Op[int]:
        """Replace lost messages. `backlogged` names the queues that hold messages in another broker."""
        return script(
            "republish",
            self.namespace,
            grace=milliseconds(grace_seconds),
            backlogged=dict.fromkeys(backlogged, 1),
        )

    def expire(self, retention_seconds: float) -> Op[int]:
        return script("expire", self.namespace, retention=milliseconds(retention_seconds))

    def take_events(self, run_id: str) -> Op[tuple[str, list[Event]]]:
        """The run's agent, and the events that its hooks have not had yet."""
        agent_id, events, caught_up = b"", [], False
        while not caught_up:
            if not (page := (yield from script("take_events", self.namespace, run=run_id, nonce=new_id()))):
                break
            entries, referred, agent_id, caught_up = page
            events += decode_events(run_id, entries, referred)
        return agent_id.decode(), events

    def report(self, worker: WorkerInfo, agents: Sequence[str], seconds: float) -> Op[None]:
        record = {**asdict(worker), "agents": agents}
        yield from script(
            "report", self.namespace, name=worker.name, worker=record, lease=milliseconds(seconds)
        )

    def leave(self, name: str) -> Op[None]:
        yield from script("report", self.namespace, name=name)

    def knows_agent(self, agent_id: str) -> Op[bool]:
        """Whether a worker has reported this agent lately."""
        expires = yield (b"ZSCORE", f"{self.namespace}:agents", agent_id)
        return bool(expires) and float(expires) >= int((yield (b"TIME",))[0]) * 1000

    def queues(self) -> Op[list[str]]:
        names = yield (b"SMEMBERS", f"{self.namespace}:queues")
        return sorted({*ROLES, *(name.decode() for name in names)})

    def pop_messages(self, queues: Sequence[str], seconds: int) -> Op[tuple[str, list[bytes]]]:
        """Take the oldest Celery messages from one of the queues, for another broker."""
        popped = yield (b"BRPOP", *(f"{self.namespace}.{queue}" for queue in queues), seconds)
        if not popped:
            return "", []
        rest = yield (b"RPOP", popped[0], 100)
        return popped[0].decode(), [popped[1], *(rest or ())]

    def eviction_policy(self) -> Op[str | None]:
        """The policy by which Redis would drop keys when it is full, if it would."""
        try:
            report = yield (b"INFO", b"memory")
        except StoreUnavailableError:
            raise
        except StoreError:
            return None
        memory = dict(line.split(":", 1) for line in report.decode().splitlines() if ":" in line)
        policy: str = memory.get("maxmemory_policy", "noeviction")
        return None if policy == "noeviction" else policy

    def overview(self) -> Op[Overview]:
        now, reports, ready, totals = yield from script("read_overview", self.namespace)
        workers = []
        for _, report in sorted(pairs(reports).items()):
            fields = loads(report)
            del fields["agents"]
            if fields.pop("expires") >= now:
                workers.append(WorkerInfo(**{**fields, "queues": tuple(fields["queues"])}))
        waiting = dict.fromkeys(ROLES, (0, now))
        waiting.update({name.decode(): (depth, oldest) for name, depth, oldest in sorted(ready)})
        queues = []
        for short_name, (depth, oldest) in waiting.items():
            name = f"{self.namespace}.{short_name}"
            consumers = sum(worker.consuming and name in worker.queues for worker in workers)
            queues.append(QueueInfo(name, depth, (now - oldest) / 1000, consumers))
        return Overview(tuple(workers), tuple(queues), {k: float(v) for k, v in pairs(totals).items()})
