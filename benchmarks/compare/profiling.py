"""Records Celeriac's worker with py-spy."""

import shutil
import signal
import subprocess
import sysconfig
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from benchmarks.compare.measure import measure
from benchmarks.compare.processes import family
from benchmarks.compare.report import table
from benchmarks.compare.stack import Stack
from benchmarks.compare.workloads import BenchmarkError, Workload

_FORMATS = {".svg": "flamegraph", ".json": "speedscope"}
_SECONDS_EACH = 5
_ROWS = 30


def find_py_spy() -> str:
    if program := shutil.which("py-spy", path=sysconfig.get_path("scripts")) or shutil.which("py-spy"):
        return program
    raise BenchmarkError("--profile needs py-spy: pip install py-spy")


def profile(stack: Stack, workloads: Sequence[Workload], stream: bool, file: Path) -> str:
    """Repeat each workload for a few seconds, and sample the thread that holds the first worker's GIL."""
    kind = _FORMATS.get(file.suffix, "raw")
    worker = family(stack.prepare(workloads[0])[0])[1]
    command = [find_py_spy(), "record", "--pid", str(worker.pid), "--output", file, "--format", kind]
    command += ["--gil", "--nonblocking", "--function", "--rate", "250"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as spy:
        try:
            spy.stdout.readline()  # It has attached.
            for workload in workloads:
                deadline = time.monotonic() + _SECONDS_EACH
                while time.monotonic() < deadline and spy.poll() is None:
                    measure(stack, workload, stream)
        finally:
            spy.send_signal(signal.SIGINT)
            spy.communicate()
    if spy.returncode:
        raise BenchmarkError("py-spy could not record the worker. It may need to run as root.")
    summary = _hottest(file.read_text()) if kind == "raw" else ""
    return f"## Profile\n\nWritten to {file}, from extra runs that are in no figure above.\n\n{summary}"


def _hottest(folded_stacks: str) -> str:
    inside: Counter[str] = Counter()
    own: Counter[str] = Counter()
    for line in folded_stacks.splitlines():
        stack, _, count = line.rpartition(" ")
        frames = (stack or "no Python frame").split(";")
        own[frames[-1]] += int(count)
        inside.update(dict.fromkeys(frames, int(count)))
    total = own.total()
    tables = (
        table([title, f"Share of {total} samples"], [[name, f"{n / total:.1%}"] for name, n in top])
        for title, top in (("With callees", inside.most_common(2 * _ROWS)), ("Alone", own.most_common(_ROWS)))
    )
    return "\n\n".join(tables)
