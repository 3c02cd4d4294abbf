"""Many queued jobs, and for a while no worker that takes them."""

import time
from contextlib import closing
from dataclasses import dataclass

from celeriac import WorkerInfo
from celeriac.store.connection import Connection
from celeriac.store.deployment import DeploymentOps
from tests.faults.common import messages_published
from tests.support.lab import Lab
from tests.support.servers import RedisServer


@dataclass(frozen=True)
class Backlog:
    messages_while_idle: int
    messages: int
    completed: int
    seconds_to_drain: float


def run_backlog(folder, *, jobs, idle_seconds, lease, workers, **options):
    """Each job is one step that no worker takes at first, so it needs one message."""
    with RedisServer(folder) as server, Lab(server.url, folder, [{"id": "plain"}], lease=lease) as lab:
        lab.script(lambda request: "Done.")
        # It takes no turn, but it sweeps: without it nothing could multiply the messages.
        lab.start_worker("summaries")
        # A worker that claims room for all and takes none, so that the runs are let in to the queue.
        stuck = WorkerInfo("stuck", "host", 1, (f"{lab.namespace}.turns",), jobs, 0, True)
        store = DeploymentOps(lab.namespace)
        with closing(Connection(server.url)) as redis:
            redis.run(store.report(stuck, ["plain"], 3600))
            runs = [lab.client.submit("plain", "Go") for _ in range(jobs)]
            redis.run(store.leave("stuck"))
        time.sleep(idle_seconds)
        idle, started = messages_published(server), time.monotonic()
        lab.start_workers(*["all"] * workers, **options)
        completed = sum(run.result(120).content == "Done." for run in runs)
        return Backlog(idle, messages_published(server), completed, time.monotonic() - started)
