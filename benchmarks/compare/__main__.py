"""Run the same jobs on Celeriac and its peers against one loopback model, and print the results as Markdown.

The durable peers use the PostgreSQL server at BENCH_POSTGRES_URL, by default the one on 127.0.0.1:5432.
"""

import argparse
import contextlib
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

from benchmarks.compare import profiling, report, rivals
from benchmarks.compare.measure import Results, System, run_rounds
from benchmarks.compare.options import base_parser, positive, run_command
from benchmarks.compare.processes import Child
from benchmarks.compare.stack import RELEASE, VARIANTS, Stack
from benchmarks.compare.workloads import WORKLOADS, BenchmarkError
from tests.support import release

_PEER_PACKAGES = (
    "langchain",
    "langgraph",
    "langgraph-checkpoint-postgres",
    "pydantic-ai-slim",
    "dbos",
    "openai-agents",
    "openai",
)


def _parser() -> argparse.ArgumentParser:
    parser = base_parser("compare", __doc__)
    for option, names in (("--systems", [*VARIANTS, *rivals.PEERS]), ("--workloads", list(WORKLOADS))):
        parser.add_argument(
            option, nargs="+", choices=names, default=names, metavar="NAME", help="any of these"
        )
    parser.add_argument("--jobs", type=positive, help="the most jobs in a workload, for a quicker run")
    parser.add_argument("--processes", type=positive, default=1, help="processes that run each system's jobs")
    parser.add_argument(
        "--profile",
        type=Path,
        metavar="FILE",
        help="also record the worker with py-spy: .svg is a flame graph, .json is for speedscope, and any "
        "other name gets folded stacks and a summary",
    )
    return parser


def _conditions(
    args: argparse.Namespace, machine: str, stacks: list[Stack], postgres: rivals.Postgres | None
) -> str:
    lines = [
        machine,
        f"Rounds: {args.rounds}, interleaved, after a warm-up. Every answer was checked",
        f"Processes that run each system's jobs: {args.processes}",
        f"Streaming: {'on' if args.stream else 'off'} for every system",
    ]
    if stacks:
        info = stacks[0].server_info()
        server = next(
            f"{name} {info[key]}"
            for name in ("Valkey", "Redis")
            if (key := f"{name.lower()}_version") in info
        )
        syncs = ", ".join(f"`{VARIANTS[stack.name]}` for {stack.name}" for stack in stacks)
        lines.append(
            f"celeriac {version('celeriac')}, celery {version('celery')}, with a subscriber to its events"
        )
        lines.append(f"{server}, appendfsync {syncs}")
    if RELEASE in args.systems:
        lines.append(f"The release is commit {release.COMMIT}, worker and client, on today's dependencies")
    if set(args.systems) - set(VARIANTS):
        pinned = rivals.pinned_versions()
        lines.append(
            ", ".join(f"{name} {pinned[name]}" for name in _PEER_PACKAGES) + "; on uvloop and aiohttp"
        )
    if postgres:
        settings = postgres.settings
        syncs = ", ".join(
            f"{name} `{settings[name]}`" for name in ("fsync", "synchronous_commit", "wal_sync_method")
        )
        lines.append(f"PostgreSQL {settings['server_version'].split()[0]}, {syncs}")
        lines.append(
            "Both servers write to the same file system"
            if postgres.shares_disk_with(args.data_dir)
            else "**PostgreSQL's data may be on another disk than Redis's: see --data-dir**"
        )
    if args.rounds < 3:
        lines.append("**Fewer than three rounds: too few to quote**")
    return report.section("Conditions", "\n".join(f"- {line}." for line in lines))


def compare(args: argparse.Namespace) -> None:
    machine = report.hardware()
    names = list(dict.fromkeys(args.systems))
    workloads = [WORKLOADS[name] for name in dict.fromkeys(args.workloads)]
    if args.jobs:
        workloads = [replace(each, jobs=min(each.jobs, args.jobs)) for each in workloads]
    if args.profile:
        profiling.find_py_spy()
        if not set(names) & set(VARIANTS):
            raise BenchmarkError("--profile records Celeriac's worker, so --systems must include celeriac")
        if len({each.concurrency for each in workloads}) > 1:
            raise BenchmarkError("--profile records one worker, and the Stream workloads have their own")
    if set(names) & set(rivals.PEERS):
        rivals.install()
    with contextlib.ExitStack() as cleanup:
        postgres = rivals.Postgres(cleanup) if set(names) & set(rivals.DURABLE) else None
        model_url = cleanup.enter_context(Child("model")).receive()
        shared = {"stream": args.stream, "processes": args.processes}
        systems: list[System] = [
            Stack(cleanup, name, model_url, args.data_dir, fsync=VARIANTS[name], **shared)
            if name in VARIANTS
            else rivals.Peer(cleanup, name, model_url, postgres, **shared)
            for name in names
        ]
        stacks = [system for system in systems if isinstance(system, Stack)]
        results: Results = {}
        for workload in workloads:
            # A peer runs its jobs in the caller's process, so it has no follower.
            if entrants := stacks if workload.followed else systems:
                results |= run_rounds(entrants, [workload], args.rounds, args.stream)
        report.show(*report.comparison(results), _conditions(args, machine, stacks, postgres))
        if args.profile:
            report.show(profiling.profile(stacks[0], workloads, args.stream, args.profile))


if __name__ == "__main__":
    run_command(compare, _parser())
