"""How Celeriac's throughput and cost per step change with processes, jobs and turns."""

import argparse
import contextlib
from dataclasses import replace

from benchmarks.compare import report
from benchmarks.compare.measure import Results, median_seconds, median_used, run_rounds
from benchmarks.compare.options import base_parser, positive, run_command
from benchmarks.compare.processes import Child
from benchmarks.compare.stack import Stack
from benchmarks.compare.workloads import WORKLOADS, Workload

_ONE, _TWO = "1", "2"


def _throughput(results: Results) -> str:
    rows = []
    for (processes, workload), samples in results.items():
        seconds = median_seconds(samples)
        gain = median_seconds(results[_ONE, workload]) / seconds
        rate = workload.steps / seconds
        rows.append([workload.label, processes, report.spread(samples), f"{rate:.0f}", f"{gain:.2f}"])
    return report.section(
        "Throughput",
        report.table(["Workload", "Worker processes", "Seconds", "Steps a second", "Against one"], rows),
        "Redis, the model, the client and the event subscriber share the cores with the workers.",
    )


def _cost(results: Results) -> str:
    rows = [
        [each.label, f"{1000 * median_seconds(samples) / each.steps:.2f}", *report.costs(samples, each)]
        for (processes, each), samples in results.items()
        if processes == _ONE
    ]
    header = ["Workload", "Elapsed, ms", *report.COST_COLUMNS]
    return report.section("Cost per step, with one process", report.table(header, rows), report.COST_NOTE)


def _capacity(results: Results, workloads: list[Workload]) -> str:
    rows = []
    for workload in workloads:
        redis, worker = (median_used(results[_ONE, workload], name) for name in ("redis", "worker"))
        rows.append([workload.label, f"{workload.steps / redis:.0f}", f"{worker / redis:.1f}"])
    return report.section(
        "What one Redis can feed",
        report.table(["Workload", "Steps a second on one core", "Worker processes at full CPU"], rows),
        "Worked out, not measured: one core over Redis's CPU per step, and the worker's CPU per step over "
        "Redis's. Time that Redis waits for the disk is left out. Workers that wait for a real model use "
        "less CPU, so it feeds more of them.",
    )


def scaling(args: argparse.Namespace) -> None:
    machine = report.hardware()
    wide, long = WORKLOADS["wide"], replace(WORKLOADS["long"], weighed=False)
    by_jobs = [wide, replace(wide, jobs=wide.jobs * args.factor)]
    by_turns = [long, replace(long, turns=long.turns * args.factor)]
    with contextlib.ExitStack() as cleanup:
        model_url = cleanup.enter_context(Child("model")).receive()
        stacks = [
            Stack(cleanup, count, model_url, args.data_dir, stream=args.stream, processes=int(count))
            for count in (_ONE, _TWO)
        ]
        jobs = run_rounds(stacks, by_jobs, args.rounds, args.stream)
        turns = run_rounds(stacks[:1], by_turns, args.rounds, args.stream)
    conditions = (
        f"{machine}. Rounds: {args.rounds}. appendfsync `always`, Celery events on, "
        f"streaming {'on' if args.stream else 'off'}, compaction off."
    )
    report.show(_throughput(jobs), _cost(jobs | turns), _capacity(jobs, by_jobs), conditions)


if __name__ == "__main__":
    parser = base_parser("scaling", __doc__)
    parser.add_argument("--factor", type=positive, default=10, help="times the jobs, and times the turns")
    run_command(scaling, parser)
