"""Celeriac's start time, idle memory and imports, each against its target."""

import argparse
import statistics
import subprocess
import sys
import sysconfig
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.compare import report
from benchmarks.compare.options import base_parser, run_command
from benchmarks.compare.processes import Child, family
from benchmarks.compare.stack import AGENT_ID, deploy
from benchmarks.compare.workloads import MODEL, WORKLOADS, BenchmarkError, expected_answer

IMPORTS = ("import celeriac", "from celeriac import Client")
# Flower, Celeriac's providers, and the libraries that a provider might bring.
_HEAVY = ("flower", "celeriac_tasks.providers", "httpx", "genai_prices", "botocore", "openai", "anthropic")
_COMMAND = str(Path(sysconfig.get_path("scripts")) / "celeriac")
_START_SECONDS = 0.5
_IDLE_MEGABYTES = 100
_SETTLE_SECONDS = 3

Row = list[str]


def heavy_modules(statement: str) -> list[str]:
    """Those that the statement loads in a fresh interpreter."""
    program = f"{statement}\nimport sys\nprint(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    return [name for name in _HEAVY if name in loaded]


def _start_time(rounds: int) -> Row:
    def once() -> float:
        started = time.perf_counter()
        subprocess.run([_COMMAND, "--help"], stdout=subprocess.DEVNULL, check=True)
        return time.perf_counter() - started

    once()  # Writes the bytecode.
    times = [once() for _ in range(rounds)]
    median = statistics.median(times)
    measured = f"{median:.2f} s ({min(times):.2f} to {max(times):.2f})"
    return [
        "`celeriac --help`",
        measured,
        f"under {_START_SECONDS} s",
        report.verdict(median < _START_SECONDS),
    ]


def _memory(label: str, pid: int) -> Row:
    time.sleep(_SETTLE_SECONDS)
    processes = [process.memory_full_info() for process in family(pid)]
    sizes = [memory.rss / 1e6 for memory in processes]
    measured = f"{sum(sizes):.0f} MB RSS ({' + '.join(f'{size:.0f}' for size in sizes)})"
    if hasattr(processes[0], "pss"):
        measured += f", {sum(memory.pss for memory in processes) / 1e6:.0f} MB PSS"
    return [label, measured, f"under {_IDLE_MEGABYTES} MB RSS", report.verdict(sum(sizes) < _IDLE_MEGABYTES)]


def _idle_memory(data_dir: Path, stream: bool) -> Iterator[Row]:
    with Child("model") as model, deploy(data_dir, model.receive(), stream=stream) as (_, deployment):
        command = [_COMMAND, "worker", str(deployment.agents_file), "--name", "{name}"]
        pid = deployment.start_worker(command=command).process.pid
        yield _memory("Idle supervisor and worker", pid)
        [prompt] = WORKLOADS["short"].prompts(stream)
        result = deployment.client.submit(AGENT_ID, prompt).result(60)
        if result.content != expected_answer(prompt) or not result.usage.cost:
            raise BenchmarkError(f"The job gave a wrong answer, or has no price: {result}")
        yield _memory(f"The same after a priced job on `openai:{MODEL}`", pid)


def footprint(args: argparse.Namespace) -> None:
    machine = report.hardware()
    rows = [_start_time(args.rounds), *_idle_memory(args.data_dir, args.stream)]
    for statement in IMPORTS:
        heavy = heavy_modules(statement)
        loads = f"loads {', '.join(heavy) or 'neither'}"
        rows.append([f"`{statement}`", loads, "no Flower, no provider", report.verdict(not heavy)])
    note = (
        f"RSS counts shared pages in each process; PSS divides them among those that share them. {machine}."
    )
    report.show(report.section("Footprint", report.table(["What", "Measured", "Target", ""], rows), note))


if __name__ == "__main__":
    run_command(footprint, base_parser("footprint", __doc__, rounds=9))
