"""Child programs that exchange one line of JSON at a time."""

import contextlib
import json
import resource
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import psutil

from benchmarks.compare.workloads import BenchmarkError

REPOSITORY = Path(__file__).resolve().parents[2]


class Child:
    """Runs `benchmarks.compare.<module>`, which ends when its standard input closes."""

    def __init__(
        self, module: str, *arguments: str, python: Any = sys.executable, env: Mapping[str, str] | None = None
    ) -> None:
        self._module = module
        # In a session of its own, Ctrl-C leaves it for the harness to stop in order.
        self.process = subprocess.Popen(
            [python, "-m", f"benchmarks.compare.{module}", *arguments],
            cwd=REPOSITORY,
            env=env,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )

    def __enter__(self) -> "Child":
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.communicate(timeout=30)
        self.process.kill()
        self.process.wait()

    def send(self, value: Any) -> None:
        # If the child has ended, `receive` says so.
        with contextlib.suppress(BrokenPipeError):
            print(json.dumps(value), file=self.process.stdin, flush=True)

    def receive(self) -> Any:
        if not (line := self.process.stdout.readline()):
            raise BenchmarkError(f"{self._module} ended early, with status {self.process.wait()}")
        return json.loads(line)

    def ask(self, value: Any) -> Any:
        self.send(value)
        return self.receive()


def allow_many_files() -> None:
    """A thousand streams need more than the usual 1,024, here and in the processes that this one starts."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError):
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (max(soft, min(hard, 10_240) if hard > 0 else 10_240), hard)
        )


def family(pid: int) -> list[psutil.Process]:
    parent = psutil.Process(pid)
    return [parent, *parent.children(recursive=True)]


def cpu_seconds(pid: int) -> float:
    """User and system time of a process and its living descendants."""
    return sum(sum(process.cpu_times()[:2]) for process in family(pid))


@contextlib.contextmanager
def watch_memory(pids: Sequence[int]) -> Iterator[list[int]]:
    """Fills a list with the resident bytes of these processes and their descendants, ten times a second."""
    processes = [process for pid in pids for process in family(pid)]
    sizes: list[int] = []
    done = threading.Event()

    def watch() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            while not (sizes and done.wait(0.1)):
                sizes.append(sum(process.memory_info().rss for process in processes))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield sizes
    finally:
        done.set()
        watcher.join()
