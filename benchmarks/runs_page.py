"""How long Flower's Runs tab takes with very many runs and a very long one, and whether it holds up Flower.

python -m benchmarks.runs_page [--runs 100000] [--turns 5000]
"""

import argparse
import os
import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import httpx

from benchmarks.long_session import text
from celeriac import Message
from celeriac.store import runs, scripts
from celeriac.submission import Submission
from tests.cli.shell import Shell
from tests.monitoring.browser import chromium, find_chromium
from tests.store.driver import NAMESPACE, Store, release, result
from tests.support.servers import RedisServer

LOGIN = ("celeriac", "benchmark")
TARGET_SECONDS = 1
OWN_PAGE_TARGET_SECONDS = 0.1
TURNS_PER_SUMMARY = 10
APPROVALS = 30
ROUNDS = 5


def add_long_run(store, turns):
    run, turn = store.start()
    for number in range(1, turns):
        if number % TURNS_PER_SUMMARY == 0:
            turn.remember(b'{"covered":%d}' % (turn.length - 5))
            sizes = {"summary": None, "tokens_before": 6500, "tokens_after": 2000}
            turn.emit("summarization", sizes, turn.add_summary(text(number, 150)))
        size = 2000 + 450 * (number % TURNS_PER_SUMMARY)
        report = {"turn": number, "estimated_tokens": size, "trigger_tokens": 6400, "duration_ms": 1}
        turn.emit("model_call", {**report, "usage": {"input_tokens": size, "output_tokens": 20}})
        store.do(release(turn, ["read_record"]))
        store.do(result(store.take("tools"), f"{number} " + "lorem ipsum " * 150))
        turn = store.take()
    turn.emit("model_call", {**report, "turn": turns, "usage": {}})
    turn.count_turn()
    store.do(turn.answer(turn.append(Message("assistant", "Done."))))
    return run.id


def add_approvals(store):
    """These are the oldest runs, where a list without their index would come to them last."""
    for _ in range(APPROVALS):
        store.do(release(store.start()[1], ["refund"], requires_approval=True))


def add_runs(store, count):
    """Through the store's scripts, a thousand at a time. Every tenth is then cancelled."""
    for name in ("client/submit", "client/cancel"):
        store.redis.script_load(scripts.load(name)[1])
    for first in range(0, count, 1000):
        pipeline = store.redis.pipeline(transaction=False)
        for number in range(first, min(first + 1000, count)):
            job = Submission(("agent", "helper")[number % 2], "Go", metadata={"batch": str(number % 100)})
            pipeline.execute_command(*next(runs.submit(NAMESPACE, job)))
        for reply in pipeline.execute()[::10]:
            run = runs.RunOps(NAMESPACE, scripts.pairs(reply)["run"].decode())
            pipeline.execute_command(*next(run.cancel()))
        pipeline.execute()


def seconds(http, path):
    started = time.perf_counter()
    http.get(path).raise_for_status()
    return time.perf_counter() - started


def own_page_while(address, paths):
    """How long Flower's list of tasks takes while another visitor loads `paths`, one after the other."""

    def load():
        with httpx.Client(base_url=address, auth=LOGIN, trust_env=False) as other:
            for path in paths * ROUNDS:
                seconds(other, path)

    with httpx.Client(base_url=address, auth=LOGIN, trust_env=False) as http, ThreadPoolExecutor() as pool:
        loading, times = pool.submit(load), []
        while not loading.done() or len(times) < 20:
            times.append(seconds(http, "/tasks"))
            time.sleep(0.01)
        loading.result()
    return times


def in_browser(address, paths):
    """Until each page's load event, in a browser that has nothing cached."""
    with chromium() as browser:
        for path in paths:
            page = browser.new_page(http_credentials=dict(zip(("username", "password"), LOGIN, strict=True)))
            started = time.perf_counter()
            page.goto(address + path)
            yield time.perf_counter() - started
            page.close()


def measure(address, pages):
    """Prints the figures, and returns whether they meet their targets."""
    slowest = 0
    with httpx.Client(base_url=address, auth=LOGIN, trust_env=False, timeout=60) as http:
        for name, path in pages.items():
            times = [seconds(http, path) for _ in range(ROUNDS)]
            slowest = max(slowest, *times)
            print(f"{name}: median {statistics.median(times) * 1000:.0f} ms, most {max(times) * 1000:.0f} ms")
    if find_chromium():
        names = ("The list", "The long run")
        for name, took in zip(names, in_browser(address, [pages[name] for name in names]), strict=True):
            slowest = max(slowest, took)
            print(f"{name}, in Chromium: {took * 1000:.0f} ms")
    for name, paths in (("alone", []), ("while those load", list(pages.values()))):
        times = own_page_while(address, paths)
        usual = statistics.median(times)
        print(f"Flower's /tasks {name}: median {usual * 1000:.0f} ms, most {max(times) * 1000:.0f} ms")
    print(
        f"Targets: each page under {TARGET_SECONDS} s, and a median under {OWN_PAGE_TARGET_SECONDS} s for /tasks"
    )
    return slowest < TARGET_SECONDS and usual < OWN_PAGE_TARGET_SECONDS


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=100_000)
    parser.add_argument("--turns", type=int, default=5000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, RedisServer(folder) as server, Shell(folder) as shell:
        with Store(server) as store:
            print("Filling the store...", flush=True)
            long_run = add_long_run(store, options.turns)
            add_approvals(store)
            store.staff(slots=0)
            add_runs(store, options.runs - APPROVALS - 1)
            count, turns = store.redis.hlen(f"{NAMESPACE}:runs"), store.client.run(long_run).info().turns
        settings = {"CELERIAC_REDIS_URL": server.url, "CELERIAC_FLOWER_PASSWORD": LOGIN[1]}
        address = shell.start("flower", "--port", 0, **settings).expect(r"Flower: (\S+)")[1]
        load = os.getloadavg()[0]
        print(f"{count:,} runs, one of {turns:,} turns. Load average {load:.1f} on {os.cpu_count()} cores")
        pages = {
            "The list": "/runs",
            "By agent and metadata": "/runs?agent=helper&metadata=batch=7",
            "By filters that nothing matches": "/runs?agent=helper&metadata=batch=8",
            "Those that wait": "/runs?status=waiting",
            "The long run": f"/runs/{long_run}",
            "The middle of its transcript": f"/runs/{long_run}?upto={turns}",
        }
        return 0 if measure(address, pages) else 1


if __name__ == "__main__":
    sys.exit(main())
