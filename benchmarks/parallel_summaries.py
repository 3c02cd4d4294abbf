"""Time to summarize and merge many chunks when the summary model takes one second a call.

python -m benchmarks.parallel_summaries [--chunks 32]
"""

import argparse
import sys
import tempfile
import time

from tests.context.driver import words
from tests.support.lab import Lab, events_of
from tests.support.servers import RedisServer

SECONDS_PER_CALL = 1


def script(request):
    if request["model"] != "summarizer":
        return "Done"
    time.sleep(SECONDS_PER_CALL)
    # As long as a summary may be, which takes the most rounds of merging.
    return words(1024)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--chunks", type=int, default=32)
    chunks = parser.parse_args().chunks
    context = {
        "preserve_recent_turns": 0,
        "trigger_tokens": 4000,
        "summary": {"model": {"name": "summarizer"}},
    }
    turn = [{"role": "user", "content": words(3500)}, {"role": "assistant", "content": words(3500)}]
    with (
        tempfile.TemporaryDirectory() as folder,
        RedisServer(folder) as server,
        Lab(server.url, folder, [{"id": "chat", "context": context}]) as lab,
    ):
        lab.start_workers("turns", "summaries")
        lab.script(script)
        started = time.perf_counter()
        run, result = lab.run("chat", history=turn * chunks)
        seconds = time.perf_counter() - started
        if result.status != "completed":
            sys.exit(f"The run ended as {result.status}: {result.error}")
        (report,) = events_of(run, "summarization")
        calls = len(lab.requests) - 1

    serial = calls * SECONDS_PER_CALL
    print(f"{report['chunks']} chunks and {calls - report['chunks']} merges: {serial} s if run one by one")
    print(f"From submit to answer: {seconds:.1f} s, {seconds / serial:.0%} of that (target: under 25%)")
    return 0 if report["chunks"] == chunks and seconds < serial / 4 else 1


if __name__ == "__main__":
    sys.exit(main())
