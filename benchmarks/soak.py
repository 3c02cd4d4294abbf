"""Runs many steps through the same workers: their memory must stay flat, and deleted sessions leave no key.

python -m benchmarks.soak [--steps 100000]
"""

import argparse
import itertools
import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import psutil

from celeriac.testing import Call
from tests.faults.common import leftover_keys
from tests.support.lab import Lab
from tests.support.servers import RedisServer

WORKERS = 2
JOBS_AT_ONCE = 20
TURNS = 8
ALLOWED_GROWTH = 1.05
TOOLS = '''
import os
from celeriac import tool

@tool(idempotent=True, max_concurrency=32)
def fetch(turn: int) -> str:
    """Returns text that is never the same twice."""
    return os.urandom(200).hex(" ", 4)
'''
AGENT = {
    "id": "soak",
    "tools": ["soak_tools:fetch"],
    "limits": {"max_parallel_tools": 3},
    "context": {
        "trigger_tokens": 2800,
        "preserve_recent_turns": 1,
        "summary": {"model": {"name": "summarizer"}, "prompt_max_tokens": 1500, "max_tokens": 200},
    },
}


def script(request):
    if request["model"] == "summarizer":
        return "Some pages were fetched."
    calls = [call["function"] for message in request["messages"] for call in message.get("tool_calls") or ()]
    fetches = [call["arguments"] for call in calls if call["name"] == "fetch"]
    turn = int(fetches[-1].strip("}").rpartition(":")[2]) + 1 if fetches else 0
    return [Call("fetch", {"turn": turn})] * 4 if turn < TURNS else "Done."


def run_job(lab, number):
    """Returns its steps. One job in ten is cancelled midway, since that too must leave nothing behind."""
    run = lab.client.submit("soak", "Go", idempotency_key=str(number))
    if number % 10 == 9:
        next(event for event in run.events(timeout=600) if event.type == "tool_call")
        run.cancel()
    result = run.result(600)
    assert result.status != "failed", result.error
    steps = sum(
        event.type in ("model_call", "summary_call") or event.data.get("phase") == "success"
        for event in run.events()
    )
    lab.client.session(run.session_id).delete()
    return steps


def measure(processes, redis):
    return (
        max(process.memory_info().rss for process in processes) / 1e6,
        max(process.num_threads() for process in processes),
        max(process.num_fds() for process in processes),
        redis.info("memory")["used_memory"] / 1e6,
    )


def soak(lab, server, target):
    """The largest worker's megabytes in each tenth of the steps."""
    processes = [psutil.Process(worker.pid) for worker in lab.client.overview().workers]
    numbers, steps, sizes = itertools.count(), 0, []
    print("   steps  worker MB  threads  files  Redis MB")
    with ThreadPoolExecutor(JOBS_AT_ONCE) as pool, server.connect() as redis:
        for tenth in range(1, 11):
            samples = []
            while not samples or steps < target * tenth / 10:
                steps += sum(pool.map(lambda n: run_job(lab, n), itertools.islice(numbers, 2 * JOBS_AT_ONCE)))
                samples.append(measure(processes, redis))
                lab.requests.clear()
            size, threads, files, stored = map(statistics.median, zip(*samples, strict=True))
            print(f"{steps:8,}{size:11.1f}{threads:9.0f}{files:7.0f}{stored:10.2f}", flush=True)
            sizes.append(size)
    return sizes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000)
    target, started = parser.parse_args().steps, time.monotonic()
    with (
        tempfile.TemporaryDirectory() as folder,
        RedisServer(folder) as server,
        Lab(server.url, folder, [AGENT]) as lab,
    ):
        (lab.folder / "soak_tools.py").write_text(TOOLS)
        lab.script(script)
        lab.start_workers(*["all"] * WORKERS)
        sizes = soak(lab, server, target)
        totals, left = lab.client.overview().totals, leftover_keys(server, lab.namespace)
    # Thread pools, connection pools and bounded caches fill during the first half.
    growth = sizes[-1] / sizes[4]
    print(
        ", ".join(
            f"{totals.get(name, 0):,.0f} {name}"
            for name in ("runs_completed", "runs_cancelled", "compactions")
        )
    )
    print(f"Worker memory, last tenth against fifth: {growth:.3f} (at most {ALLOWED_GROWTH})")
    print(f"Keys left after deleting the sessions: {len(left)}", *left[:10])
    print(f"Took {time.monotonic() - started:.0f} s")
    return 0 if growth <= ALLOWED_GROWTH and not left else 1


if __name__ == "__main__":
    sys.exit(main())
