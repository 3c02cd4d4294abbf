"""How long turns wait for compaction with and without summaries ahead, and what the summaries cost.

python -m benchmarks.summaries_ahead [--turns 70]
"""

import argparse
import os
import sys
import tempfile
import time
from collections import Counter
from typing import NamedTuple

from celeriac.testing import Call
from tests.context.driver import words
from tests.support.lab import Lab
from tests.support.servers import RedisServer

WINDOW = 64_000
TOKENS_A_TURN = 2000
TURN_SECONDS, SUMMARY_SECONDS = 0.5, 2
MOST_WAIT, MOST_TOKENS = 0.3, 1.2


class Outcome(NamedTuple):
    longest_wait: float
    """From a tool's result to the start of the next model call, over all turns."""
    longest_other_wait: float
    """The same over the turns that compacted nothing, which shows what the machine alone adds."""
    compactions: int
    summary_calls: int
    summary_tokens: int


def agent(name, turns, ahead):
    return {
        "id": name,
        "model": {"context_window": WINDOW},
        "tools": ["tests.support.toolbox:echo"],
        "limits": {"max_tool_calls": turns},
        "context": {"summary": {"model": {"name": "summarizer", "context_window": WINDOW}, "ahead": ahead}},
    }


def script_for(turns):
    asked = Counter()

    def script(request):
        name = request["model"]
        if name == "summarizer":
            time.sleep(SUMMARY_SECONDS)
            return words(500)
        time.sleep(TURN_SECONDS)
        asked[name] += 1
        if asked[name] == turns:
            return "Done"
        return Call("echo", {"text": f"item{asked[name]:03} ", "times": TOKENS_A_TURN // 2})

    return script


def measure(run):
    result = run.result(timeout=600)
    if result.status != "completed":
        sys.exit(f"The run ended as {result.status}: {result.error}")
    events = list(run.events())
    waits, others, ready_at, compacted = [], [], None, False
    for event in events:
        if event.type == "tool_call":
            ready_at, compacted = event.time, False
        elif event.type == "summarization":
            compacted = True
        elif event.type == "model_call" and ready_at:
            waits.append(event.time - event.data["duration_ms"] / 1000 - ready_at)
            if not compacted:
                others.append(waits[-1])
    spent = [event.data["usage"] for event in events if event.type == "summary_call"]
    tokens = sum(usage["input_tokens"] + usage["output_tokens"] for usage in spent)
    return Outcome(max(waits), max(others), len(waits) - len(others), len(spent), tokens)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--turns", type=int, default=70)
    turns = parser.parse_args().turns
    agents = [agent("ahead", turns, True), agent("at-trigger", turns, False)]
    with (
        tempfile.TemporaryDirectory() as folder,
        RedisServer(folder) as server,
        Lab(server.url, folder, agents) as lab,
    ):
        lab.start_workers("turns", "tools", "summaries")
        lab.script(script_for(turns))
        runs = [lab.client.submit(each["id"], "Go") for each in agents]
        ahead, plain = map(measure, runs)

    for name, outcome in (("ahead: true", ahead), ("ahead: false", plain)):
        print(
            f"{name}: the longest wait is {outcome.longest_wait:.2f} s "
            f"({outcome.longest_other_wait:.2f} s without a compaction); {outcome.compactions} compactions, "
            f"{outcome.summary_calls} summary calls, {outcome.summary_tokens:,} summarizer tokens"
        )
    ratio = ahead.summary_tokens / max(plain.summary_tokens, 1)
    print(f"Tokens: {ratio:.2f} times. Targets: {MOST_WAIT} s and {MOST_TOKENS} times")
    print(f"Load average: {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
    return 0 if ahead.longest_wait <= MOST_WAIT and ratio <= MOST_TOKENS else 1


if __name__ == "__main__":
    sys.exit(main())
