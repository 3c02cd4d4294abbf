"""Results as Markdown."""

import os
import platform
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import psutil

from benchmarks.compare.measure import Results, Sample, median_seconds, median_used
from benchmarks.compare.rivals import DURABLE
from benchmarks.compare.stack import RELEASE
from benchmarks.compare.workloads import Workload

HEADLINE = "celeriac"
_CPU = {"worker": "Worker", "redis": "Redis", "client": "Client", "subscriber": "Subscriber"}
_COUNTS = {"tasks": "Tasks", "round_trips": "Round trips", "calls:evalsha": "Scripts", "commands": "Commands"}
COST_COLUMNS = [*(f"{name} CPU, ms" for name in _CPU.values()), *_COUNTS.values()]
COST_NOTE = (
    "A step is a model call or a tool call. Round trips are the server's socket reads, so a pipeline counts "
    "once. Commands include those that scripts run."
)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Empty if there are no rows."""
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join(lines) if len(lines) > 2 else ""


def section(title: str, body: str, note: str = "") -> str:
    return f"## {title}\n\n{body}\n\n{note}".strip() if body else ""


def show(*sections: str) -> None:
    print("\n\n".join(filter(None, sections)), end="\n\n", flush=True)


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (
        f"{cores} cores of {model[1] if model else platform.machine()}, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()} {platform.release()}, "
        f"Python {platform.python_version()}; load average {os.getloadavg()[0]:.1f} at the start"
    )


def spread(samples: Sequence[Sample]) -> str:
    seconds = [sample.seconds for sample in samples]
    return f"{median_seconds(samples):.2f} ({min(seconds):.2f} to {max(seconds):.2f})"


def _cpu(samples: Sequence[Sample], counter: str, workload: Workload) -> str:
    if counter not in samples[0].used:
        return ""
    return f"{1000 * median_used(samples, counter) / workload.steps:.2f}"


def costs(samples: Sequence[Sample], workload: Workload) -> list[str]:
    """The cells under `COST_COLUMNS`."""
    cpu = [_cpu(samples, name, workload) for name in _CPU]
    return cpu + [f"{median_used(samples, name) / workload.steps:.1f}" for name in _COUNTS]


def comparison(results: Results) -> list[str]:
    """The sections that these results can fill."""
    systems = list(dict.fromkeys(system for system, _ in results))
    workloads = list(dict.fromkeys(workload for _, workload in results))
    header = ["System", *(workload.label for workload in workloads)]

    def grid(cell: Callable[[Sequence[Sample], Workload], str]) -> str:
        def row(name: str) -> list[str]:
            return [cell(results[name, each], each) if (name, each) in results else "" for each in workloads]

        return table(header, ([name, *row(name)] for name in systems))

    storage = [
        [system, workload.label, *(_megabytes(median_used(samples, name)) for name in ("stored", "logged"))]
        for (system, workload), samples in results.items()
        if "stored" in samples[0].used and not workload.tokens
    ]
    steps = [
        [system, workload.name.capitalize(), *costs(samples, workload)]
        for (system, workload), samples in results.items()
        if "redis" in samples[0].used
    ]
    return [
        section(
            "Seconds",
            grid(lambda samples, _: spread(samples)),
            "Median (least to most). A workload is jobs × tool turns × calls, and the model's delay.",
        ),
        section(
            "How many times as fast Celeriac is",
            table(["Workload", "Against", "Ratio"], _ratios(results)),
            "The ratio of the medians, against the release and against the fastest durable peer.",
        ),
        section(
            "Streamed replies",
            table(
                ["System", "Workload", "Worker CPU, ms", "Redis CPU, ms", "Peak memory", "Bytes kept"],
                _streams(results),
            ),
            "CPU is for one reply, and bytes are what one finished job keeps in its store. Memory is the "
            "resident size of the worker and its supervisor, in the worst round.",
        ),
        section(
            "Storage growth",
            table(["System", "Workload", "Stored", "Written to the log"], storage),
            "Stored is the memory of Redis's keys, or PostgreSQL's tables and indexes. The log is the "
            "append-only file, or the whole server's WAL.",
        ),
        section(
            "CPU per step in the processes that run the jobs, ms",
            grid(lambda samples, workload: _cpu(samples, "worker", workload)),
        ),
        section("Celeriac per step", table(["System", "Workload", *COST_COLUMNS], steps), COST_NOTE),
        section(
            "Redis commands per step",
            _commands(results),
            "Calls (microseconds). EVALSHA's time includes its commands'.",
        ),
    ]


def _megabytes(count: float) -> str:
    # The append-only file shrinks if Redis rewrites it during a run.
    return f"{count / 1e6:.2f} MB" if count >= 0 else "unknown"


def _ratios(results: Results) -> Iterable[list[str]]:
    for (system, workload), samples in results.items():
        if system != HEADLINE:
            continue
        for group in ([RELEASE], DURABLE):
            if ran := [(median_seconds(results[n, workload]), n) for n in group if (n, workload) in results]:
                seconds, name = min(ran)
                yield [workload.label, name, f"{seconds / median_seconds(samples):.2f}"]


def _streams(results: Results) -> Iterable[list[str]]:
    for (system, workload), samples in results.items():
        if workload.tokens:
            cpu = [_cpu(samples, name, workload) for name in ("worker", "redis")]
            peak = max(sample.peak_memory for sample in samples)
            kept = f"{median_used(samples, 'stored') / workload.jobs:,.0f}"
            yield [system, workload.label, *cpu, f"{peak / 1e6:.0f} MB", kept]


def _commands(results: Results) -> str:
    columns = {workload: samples for (system, workload), samples in results.items() if system == HEADLINE}
    counters = {
        name for samples in columns.values() for name in samples[-1].used if name.startswith("calls:")
    }

    def per_step(counter: str) -> list[float]:
        return [median_used(samples, counter) / workload.steps for workload, samples in columns.items()]

    rows = []
    for counter in sorted(counters, key=lambda name: (-sum(per_step(name)), name)):
        command = counter.removeprefix("calls:")
        cells = zip(per_step(counter), per_step(f"usec:{command}"), strict=True)
        if max(per_step(counter)) >= 0.1:
            rows.append([command.upper(), *(f"{calls:.1f} ({usec:.0f})" for calls, usec in cells)])
    return table(["Command", *(workload.name.capitalize() for workload in columns)], rows)
