"""Many queued jobs, and for a while no worker that takes them."""

import time
from dataclasses import dataclass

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
    """Each job is one step, so it needs one message."""
    with RedisServer(folder) as server, Lab(server.url, folder, [{"id": "plain"}], lease=lease) as lab:
        lab.script(lambda request: "Done.")
        # It takes no turn, but it sweeps: without it nothing could multiply the messages.
        lab.start_worker("summaries")
        runs = [lab.client.submit("plain", "Go") for _ in range(jobs)]
        time.sleep(idle_seconds)
        idle, started = messages_published(server), time.monotonic()
        lab.start_workers(*["all"] * workers, **options)
        completed = sum(run.result(120).content == "Done." for run in runs)
        return Backlog(idle, messages_published(server), completed, time.monotonic() - started)
