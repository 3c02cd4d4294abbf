"""Times systems on workloads, in the same way for all."""

import statistics
import sys
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from benchmarks.compare.processes import watch_memory
from benchmarks.compare.workloads import BenchmarkError, Workload, expected_answer


class System(Protocol):
    name: str

    def prepare(self, workload: Workload) -> list[int]:
        """Get ready for a workload, and return the ids of the processes that will run its jobs."""

    def run(self, prompts: list[str], follow: bool) -> list[str]:
        """Run all the jobs at once, and return their answers in order. Only this is timed."""

    def settle(self, steps: int) -> None:
        """Wait for any work that trails a run of so many steps, so that it does not slow the next system."""

    def counters(self) -> dict[str, float]:
        """Running totals, such as CPU seconds."""

    def storage(self) -> dict[str, float]:
        """Bytes `stored` now, and bytes `logged` so far. Empty if the system stores nothing."""


@dataclass(frozen=True)
class Sample:
    seconds: float
    used: Counter[str]
    """How much each counter grew."""
    peak_memory: int = 0
    """Resident bytes of the processes that ran the jobs."""


Results = dict[tuple[str, Workload], list[Sample]]


def measure(system: System, workload: Workload, stream: bool) -> Sample:
    prompts = workload.prompts(stream)
    storage = system.storage if workload.weighed else dict
    pids = system.prepare(workload)
    # Counters are read last before and first after, so that they leave out the cost of measuring storage.
    before = storage() | system.counters()
    with watch_memory(pids) as sizes:
        started = time.perf_counter()
        answers = system.run(prompts, workload.followed and stream)
        seconds = time.perf_counter() - started
    for prompt, answer in zip(prompts, answers, strict=True):
        if answer != expected_answer(prompt):
            raise BenchmarkError(f"{system.name} gave a wrong answer to {prompt}: {answer!r}")
    system.settle(workload.steps)
    used = Counter(system.counters() | storage())
    used.subtract(before)
    return Sample(seconds, used, max(sizes, default=0))


def run_rounds(
    systems: Sequence[System], workloads: Sequence[Workload], rounds: int, stream: bool
) -> Results:
    """Warm up, then let the systems take turns, with another going first in each round."""
    results: Results = {}
    for workload in workloads:
        for system in systems:
            measure(system, workload.warm_up(), stream)
        for number in range(rounds):
            first = number % len(systems)
            for system in (*systems[first:], *systems[:first]):
                sample = measure(system, workload, stream)
                results.setdefault((system.name, workload), []).append(sample)
                progress = f"{workload.label}, round {number + 1}, {system.name}: {sample.seconds:.2f} s"
                print(progress, file=sys.stderr)
    return results


def median_seconds(samples: Sequence[Sample]) -> float:
    return statistics.median(sample.seconds for sample in samples)


def median_used(samples: Sequence[Sample], counter: str) -> float:
    return statistics.median(sample.used[counter] for sample in samples)
