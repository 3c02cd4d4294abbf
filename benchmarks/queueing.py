"""How the queue serves a batch and the jobs that come after it. Exits with 1 on a miss.

python -m benchmarks.queueing [--waiting 50000] [--jobs 300] [--only backlog|batches]
"""

import argparse
import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from redis import Redis

from celeriac import Client
from celeriac.testing import Call
from tests.support import release
from tests.support.lab import Lab, tool_results
from tests.support.servers import RedisServer

SLOTS = 8
NARROW = f"""
from celeriac import tool
from tests.support.toolbox import echo
narrow = tool(echo, max_concurrency={SLOTS})
"""
SUBMIT = """
runs = [client.submit("batch", "Go") for _ in range({jobs})]
assert all(run.result().status == "completed" for run in runs)
result = [(info.created_at, info.started_at, info.finished_at) for info in client.runs({jobs})]
"""


@dataclass(frozen=True)
class Bottleneck:
    """Each job is a turn, a tool call and another turn."""

    workers: dict
    turn_seconds: float
    tool_seconds: float
    agent: dict = field(default_factory=dict)


BOTTLENECKS = {
    "One worker for all": Bottleneck({"all": SLOTS}, 0.25, 0.5),
    "Turn workers": Bottleneck({"turns": SLOTS, "tools": 64}, 0.4, 0.2),
    "Tool workers": Bottleneck({"turns": 256, "tools": SLOTS}, 0.25, 1),
    "Tools, instant model": Bottleneck({"turns": 256, "tools": SLOTS}, 0, 1),
    "Tools, slow model": Bottleneck({"turns": 256, "tools": SLOTS}, 1, 1),
    "A tool's limit": Bottleneck({"all": 256}, 0.25, 1, {"tools": ["narrow:narrow"]}),
    "A model's limit": Bottleneck({"all": 256}, 0.5, 0.2, {"model": {"max_concurrency": SLOTS}}),
}


@contextmanager
def deployment(agents):
    with (
        tempfile.TemporaryDirectory() as folder,
        RedisServer(folder, durable=True) as server,
        Lab(server.url, folder, agents) as lab,
    ):
        Path(folder, "narrow.py").write_text(NARROW)
        yield lab


def run_batch(bottleneck, jobs, released):
    """The seconds of a job alone, of each job of the batch, and of the whole batch."""

    def script(request):
        time.sleep(bottleneck.turn_seconds)
        return (
            "Done."
            if tool_results(request)
            else Call("echo", {"text": "a", "seconds": bottleneck.tool_seconds})
        )

    def submit(count):
        if released:
            return release.run(lab, SUBMIT.format(jobs=count))
        names = {"client": lab.client}
        exec(SUBMIT.format(jobs=count), names)
        return names["result"]

    with deployment([{"id": "batch", "tools": ["tests.support.toolbox:echo"], **bottleneck.agent}]) as lab:
        lab.script(script)
        for role, concurrency in bottleneck.workers.items():
            lab.start_worker(role, concurrency=concurrency, released=released)
        submit(1)
        [(_, started, finished)] = submit(1)
        times = submit(jobs)
    whole = max(end for _, _, end in times) - min(created for created, _, _ in times)
    return finished - started, sorted(end - start for _, start, end in times), whole


def batches(jobs):
    print(f"\n{jobs} jobs, {SLOTS} at a time   Alone  Median job  95th percentile  Batch  On the release")
    met = True
    for name, bottleneck in BOTTLENECKS.items():
        # Both mostly sleep, so they can share the machine.
        with ThreadPoolExecutor(2) as pool:
            ours, theirs = (pool.submit(run_batch, bottleneck, jobs, released) for released in (False, True))
        (alone, each, whole), (_, _, before) = ours.result(), theirs.result()
        median, slow = statistics.median(each) / alone, each[len(each) * 95 // 100] / alone
        print(
            f"{name:22}{alone:7.2f} s{median:10.2f}x{slow:16.2f}x{whole:6.1f} s{before:7.1f} s ({whole / before:.2f}x)"
        )
        met = met and median <= 1.5 and whole <= 1.1 * before
    return met


def microseconds(lab, call, times=50):
    """Redis's own time for one call. The round trip would mostly measure the disk."""

    def spent():
        return redis.info("commandstats")["cmdstat_evalsha"]["usec"]

    with Redis.from_url(lab.env["CELERIAC_REDIS_URL"], protocol=2) as redis:
        call()
        rounds = []
        for _ in range(9):
            before = spent()
            for _ in range(times):
                call()
            rounds.append((spent() - before) / times)
    return min(rounds)  # Other programs can only add to it.


def fill(client: Client, count):
    def submit(number):
        run = client.submit("batch", "Go", metadata={"part": str(number % 10)})
        if number % 10 == 0:
            run.cancel()

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(submit, range(count)))


def backlog(waiting):
    step_seconds = 0.5
    with deployment([{"id": "batch"}, {"id": "chat"}]) as lab:
        client, costs, filled = lab.client, [], 0
        lab.script(lambda _: time.sleep(step_seconds) or "Done.")
        print("Waiting runs  Submit  List by status  by agent and metadata  (microseconds in Redis)")
        for size in (waiting // 10, waiting):
            fill(client, (size - filled) * 10 // 9)
            filled = size
            costs.append(
                (
                    microseconds(lab, lambda: client.submit("batch", "Go")),
                    microseconds(lab, lambda: client.runs(status="cancelled")),
                    microseconds(lab, lambda: client.runs(agent_id="batch", metadata={"part": "3"})),
                )
            )
            print("{:12,}{:8.0f}{:16.0f}{:23.0f}".format(size, *costs[-1]))
        lab.start_worker(concurrency=SLOTS)
        print(
            f"\nSeconds from submit to start behind {client.overview().queues[0].depth:,} jobs of {step_seconds} s"
        )
        longest = 0
        for name, agent, options in (
            ("Another agent", "chat", {}),
            ("Another fairness key", "batch", {"fairness_key": "other"}),
            ("Higher priority", "batch", {"priority": 1}),
        ):
            waits = []
            for _ in range(7):
                (run := client.submit(agent, "Hi", **options)).result(60)
                waits.append(run.info().started_at - run.info().created_at)
                time.sleep(step_seconds / 3)
            print(f"{name:22} median {statistics.median(waits):.2f}, longest {max(waits):.2f}")
            longest = max(longest, *waits)
    return longest <= 1 and all(large < 1.5 * small for small, large in zip(*costs, strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--waiting", type=int, default=50_000)
    parser.add_argument("--jobs", type=int, default=300)
    parser.add_argument("--only", choices=("backlog", "batches"))
    options = parser.parse_args()
    met = [
        options.only == "batches" or backlog(options.waiting),
        options.only == "backlog" or batches(options.jobs),
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
