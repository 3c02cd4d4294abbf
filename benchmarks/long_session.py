"""One session of thousands of turns in a small window, on a real worker.

python -m benchmarks.long_session [--turns 5000] [--window 8000]
"""

import argparse
import itertools
import random
import sys
import tempfile
import time

import psutil

from celeriac.testing import Call
from celeriac.testing.rules import request_tokens
from tests.support.lab import Lab
from tests.support.servers import RedisServer

TURNS_PER_RUN = 50


def text(seed: int, words: int) -> str:
    """Made-up words, and one id."""
    pick = random.Random(seed)
    syllables = [consonant + vowel for consonant in "bdfgklmnprstvz" for vowel in "aeiou"]
    body = " ".join("".join(pick.choices(syllables, k=pick.randint(1, 4))) for _ in range(words))
    return f"REC-{seed:06}: {body}"


def read_record(number: int) -> str:
    """Read one record."""
    return text(number, 335)


class Script:
    """Every run is tool turns and then an answer."""

    def __init__(self):
        self.times, self.largest, self.summaries = [], 0, itertools.count()
        self.log = []

    def __call__(self, request):
        self.log.clear()
        self.largest = max(self.largest, request_tokens(request))
        if request["model"] == "summarizer":
            return text(next(self.summaries), 150)
        self.times.append(time.perf_counter())
        turn = len(self.times)
        return Call("read_record", {"number": turn}) if turn % TURNS_PER_RUN else text(turn, 60)


def cpu_seconds(processes):
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--turns", type=int, default=5000)
    parser.add_argument("--window", type=int, default=8000)
    options = parser.parse_args()
    window = {"context_window": options.window}
    agent = {
        "id": "reader",
        "instructions": "You read records.",
        "model": window,
        "tools": ["benchmarks.long_session:read_record"],
        "context": {"summary": {"model": {"name": "summarizer", **window}}},
    }
    script = Script()
    with (
        tempfile.TemporaryDirectory() as folder,
        RedisServer(folder) as server,
        server.connect() as redis,
        Lab(server.url, folder, [agent], **window) as lab,
    ):
        (worker,) = lab.start_workers("all")
        lab.script(script)
        script.log = lab.requests
        # A session of its own warms the worker up, so that the first tenth is not flattered by comparison.
        lab.run("reader")
        script.times.clear()
        before = redis.info("memory")["used_memory"]
        supervisor = psutil.Process(worker.process.pid)
        processes = [psutil.Process(server.process.pid), supervisor, *supervisor.children(recursive=True)]
        cpu = [cpu_seconds(processes)]
        for number in range(-(-options.turns // TURNS_PER_RUN)):
            _, result = lab.run("reader", f"Read batch {number}.", session_id="long")
            if result.status != "completed":
                sys.exit(f"Run {number} ended as {result.status}: {result.error}")
            cpu.append(cpu_seconds(processes))
        memory = redis.info("memory")["used_memory"] - before
        session = lab.client.session("long")
        raw = sum(len(message.text.encode()) for message in session.transcript())
        summaries, refused = len(session.summaries()), len(lab.model.rejected)

    times = script.times
    tenth = len(times) // 10
    tenths = [(times[at + tenth - 1] - times[at]) / (tenth - 1) for at in range(0, 10 * tenth, tenth)]
    first, last = tenths[0], tenths[-1]
    print(f"{len(times)} turns and {summaries} summaries in {times[-1] - times[0]:.0f} s")
    print(f"Largest request: {script.largest} of {options.window} tokens; {refused} refused")
    print("Time per turn in each tenth, ms:", *(f"{seconds * 1000:.1f}" for seconds in tenths))
    print(f"  last against first {last / first:.2f} (target: 1.2 or less)")
    runs = max((len(cpu) - 1) // 10, 1)
    early, late = (
        (b - a) * 1000 / runs / TURNS_PER_RUN for a, b in (cpu[: runs + 1 : runs], cpu[-1 - runs :: runs])
    )
    print(f"CPU per turn, worker and Redis: {early:.1f} ms in the first tenth, {late:.1f} ms in the last")
    print(f"Redis memory: {memory / 1e6:.1f} MB for {raw / 1e6:.1f} MB of text")
    print(f"  ratio {memory / raw:.2f} (target: 2 or less)")
    return 0 if not refused and last <= 1.2 * first and memory <= 2 * raw else 1


if __name__ == "__main__":
    sys.exit(main())
