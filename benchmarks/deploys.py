"""How long jobs stand still while every worker is restarted, and when a worker process is killed.

Exits with 1 if a run fails, a restart stalls one for over 2 s, or a killed process's step waits that long.
"""

import argparse
import contextlib
import os
import signal
import statistics
import sys
import tempfile
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

from benchmarks.compare.options import positive
from benchmarks.compare.report import hardware
from celeriac.testing import Call
from tests.faults.common import PLAIN, starts, worker_info
from tests.support.lab import Lab, tool_results
from tests.support.servers import RedisServer, wait_until

ALLOWED_SECONDS = 2
WORKERS = 3
CALLS = 2
MODEL_SECONDS = 0.2
TOOL_SECONDS = 0.3
OWN_SECONDS = (CALLS + 1) * MODEL_SECONDS + CALLS * TOOL_SECONDS
_CALM_SECONDS = 2


class Model:
    """Asks for one call at a time of the tool that the prompt starts with."""

    def __init__(self):
        self.asked_at = defaultdict(list)

    def __call__(self, request):
        prompt = next(message["content"] for message in request["messages"] if message["role"] == "user")
        self.asked_at[prompt].append(time.time())
        time.sleep(MODEL_SECONDS)
        if len(results := tool_results(request)) < CALLS:
            return Call(prompt.split()[0], {"text": str(len(results)), "seconds": TOOL_SECONDS})
        return " ".join(results)


@contextlib.contextmanager
def steady_load(lab, tool, rate):
    """Submits `rate` jobs a second during the block, and a little before and after. Yields their runs by prompt."""
    runs, stop = {}, threading.Event()

    def submit():
        begun = time.monotonic()
        while not stop.wait(begun + len(runs) / rate - time.monotonic()):
            prompt = f"{tool} {time.time_ns()}"
            runs[prompt] = lab.client.submit("plain", prompt)

    with ThreadPoolExecutor(1) as pool:
        submitting = pool.submit(submit)
        try:
            time.sleep(_CALM_SECONDS)
            yield runs
            time.sleep(_CALM_SECONDS)
        finally:
            stop.set()
        submitting.result()


def restart_each(lab, workers):
    """Each worker has gone before its successor starts. Returns the successors."""
    successors = []
    for worker in workers:
        worker.process.terminate()
        assert worker.process.wait(60) == 0, worker.log.read_text()
        successors.append(lab.start_worker())
    return successors


def kill_process(lab, worker):
    """Returns when it was killed, once the supervisor has replaced it."""
    pid, killed_at = worker_info(lab, worker).pid, time.time()
    os.kill(pid, signal.SIGKILL)
    wait_until(
        lambda: (info := worker_info(lab, worker)) and info.pid != pid and info.consuming, interval=0.2
    )
    time.sleep(_CALM_SECONDS)
    return killed_at


def count_failures(runs):
    """A run also counts if one of its calls gave an error."""
    return sum(run.result(120).content != " ".join(map(str, range(CALLS))) for run in runs.values())


def stalls(runs):
    """Each run's seconds from `submit` to its end, less those that its model and tools sleep."""
    infos = [run.info() for run in runs.values()]
    return [info.finished_at - info.created_at - OWN_SECONDS for info in infos]


def takeovers(lab, model, runs, kills):
    """For each step that lost its worker, the seconds from the kill until its request or call began again."""
    times = []
    for prompt, run in runs.items():
        for event in run.events(follow=False):
            if event.type == "retry":
                beginnings = model.asked_at[prompt] + [effect["time"] for effect in starts(lab, run)]
                resumed = min(moment for moment in beginnings if moment >= event.time)
                times.append(resumed - max(moment for moment in kills if moment <= resumed))
    return times


def show(label, times):
    print(f"{label:52}{len(times):6}{statistics.median(times):8.2f}{max(times):9.2f}", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.deploys", description=__doc__)
    parser.add_argument("--rounds", type=positive, default=3, help="restarts and kills of each worker")
    parser.add_argument("--rate", type=positive, default=20, help="jobs a second")
    options = parser.parse_args()
    print(f"{hardware()}\n\n{'Seconds':52} count  median  longest")
    with (
        tempfile.TemporaryDirectory() as folder,
        RedisServer(folder, durable=True) as server,
        Lab(server.url, folder, [PLAIN]) as lab,
    ):
        lab.script(model := Model())
        workers = lab.start_workers(*["all"] * WORKERS)
        with steady_load(lab, "echo", options.rate) as calm:
            time.sleep(2 * _CALM_SECONDS)
        failed = count_failures(calm)
        show("A run beyond its own steps, undisturbed", stalls(calm))

        with steady_load(lab, "echo", options.rate) as restarted:
            for _ in range(options.rounds):
                workers = restart_each(lab, workers)
        failed += count_failures(restarted)
        show(f"The same, through {options.rounds * WORKERS} restarts", stalled := stalls(restarted))

        with steady_load(lab, "echo_again", options.rate) as killed:
            kills = [kill_process(lab, worker) for worker in workers * options.rounds]
        failed += count_failures(killed)
        show(f"The same, through {len(kills)} kills of a worker process", stalls(killed))
        if not (taken_over := takeovers(lab, model, killed, kills)):
            sys.exit("No kill hit a step: raise --rate")
        show("From a kill to its step's takeover", taken_over)
    passed = not failed and max(stalled + taken_over) <= ALLOWED_SECONDS
    print(f"\nRuns that failed: {failed}. Load average {os.getloadavg()[0]:.1f} at the end")
    print(
        "Passed"
        if passed
        else f"FAILED: no run may fail, and restarts and takeovers have {ALLOWED_SECONDS} s"
    )
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
