"""What finished jobs keep in Redis, and what a job costs once there are ten times as many."""

import argparse
import contextlib
import time
from dataclasses import replace

from benchmarks.compare import report
from benchmarks.compare.measure import measure
from benchmarks.compare.options import base_parser, positive, run_command
from benchmarks.compare.processes import Child
from benchmarks.compare.stack import Stack
from benchmarks.compare.workloads import WORKLOADS

_BATCH = 500
# Keys that only wake clients are gone by then.
_EXPIRY_SECONDS = 4


def finished_jobs(args: argparse.Namespace) -> None:
    machine = report.hardware()
    # The answer is that of Stream, in one piece: its size in the store does not depend on its pace.
    batch = replace(WORKLOADS["stream"], jobs=_BATCH, delay=0, concurrency=None, weighed=False)
    rows, done = [], 0
    with contextlib.ExitStack() as cleanup:
        model_url = cleanup.enter_context(Child("model")).receive()
        stack = Stack(cleanup, "celeriac", model_url, args.data_dir, stream=False)
        empty = stack.server_info("memory")["used_memory"]
        for size in (args.jobs, 10 * args.jobs):
            samples = [measure(stack, batch, False) for _ in range(done, size, _BATCH)]
            done += len(samples) * _BATCH
            time.sleep(_EXPIRY_SECONDS)
            used = stack.server_info("memory")["used_memory"] - empty
            costs = report.costs(samples[-args.rounds :], batch)[:2]
            rows.append([f"{done:,}", f"{used / 1e6:.0f} MB", f"{used / done:,.0f}", *costs])
    header = ["Finished jobs", "Redis's memory", "Bytes a job", *report.COST_COLUMNS[:2]]
    note = (
        f"Each job is one turn with a 2 KB answer, in a session of its own. Memory is the growth of "
        f"`used_memory`. CPU is for one job, as the median of the last {args.rounds} batches of {_BATCH}."
    )
    report.show(report.section("Finished jobs", report.table(header, rows), note), f"{machine}.")


if __name__ == "__main__":
    parser = base_parser("finished_jobs", __doc__)
    parser.add_argument("--jobs", type=positive, default=3000, help="the smaller size")
    run_command(finished_jobs, parser)
