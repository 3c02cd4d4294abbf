"""One `celeriac serve` process holds many open streams: its Redis connections, memory and CPU time."""

import argparse
import asyncio
import contextlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import httpx
import psutil
from httpx_sse import aconnect_sse

from benchmarks.compare import report
from benchmarks.compare.options import positive, run_command
from benchmarks.compare.processes import cpu_seconds
from benchmarks.compare.workloads import BenchmarkError
from celeriac._support.file_limit import allow_open_files
from celeriac.testing import Reply
from tests.support.lab import Lab
from tests.support.servers import RedisServer

_AGENT = "writer"
_WORDS = 20
_WORD_SECONDS = 0.02
_WORKER_SLOTS = 64
_SAMPLE_SECONDS = 0.2
_RUN_SECONDS = 600


def _text(prompt: str) -> str:
    return " ".join(f"{prompt}.{word}" for word in range(_WORDS))


@dataclass
class _Gauge:
    """Watches the server's process from outside."""

    process: psutil.Process
    redis_port: int
    most_connections: int = 0
    most_bytes: int = 0

    def sample(self) -> None:
        peers = [each.raddr.port for each in self.process.net_connections("tcp") if each.raddr]
        self.most_connections = max(self.most_connections, peers.count(self.redis_port))
        self.most_bytes = max(self.most_bytes, self.process.memory_info().rss)

    async def watch(self, label: str, work: "asyncio.Future[object]") -> list[object]:
        """A row with the peaks until `work` is done."""
        self.most_connections = self.most_bytes = 0
        started, cpu = time.monotonic(), cpu_seconds(self.process.pid)
        while not work.done():
            await asyncio.to_thread(self.sample)
            await asyncio.wait([work], timeout=_SAMPLE_SECONDS)
        work.result()
        seconds, cpu = time.monotonic() - started, cpu_seconds(self.process.pid) - cpu
        return [label, self.most_connections, f"{self.most_bytes / 1e6:.0f}", f"{cpu:.2f}", f"{seconds:.1f}"]


async def _follow(url: str, prompt: str, opened: asyncio.Event) -> None:
    """Start a run, and check its stream."""
    body = {"model": _AGENT, "input": prompt, "background": True, "stream": True}
    events = []
    # A client each: one pool of a thousand connections costs more than the server does.
    async with (
        httpx.AsyncClient(timeout=_RUN_SECONDS, trust_env=False, verify=False) as client,
        aconnect_sse(client, "POST", f"{url}/responses", json=body) as source,
    ):
        async for event in source.aiter_sse():
            events.append(json.loads(event.data))
            opened.set()
    text = "".join(event["delta"] for event in events if event["type"] == "response.output_text.delta")
    is_numbered = [event["sequence_number"] for event in events] == list(range(len(events)))
    if not (text == _text(prompt) and is_numbered and events[-1]["type"] == "response.completed"):
        raise BenchmarkError(
            f"The stream of {prompt} is not whole. It has {text!r}, and ends in {events[-1:]}"
        )


async def _measure(lab: Lab, url: str, gauge: _Gauge, args: argparse.Namespace) -> list[list[object]]:
    rows = [await gauge.watch("Before", asyncio.ensure_future(asyncio.sleep(1)))]
    # No worker runs yet, so every stream stays open until all are.
    opened = [asyncio.Event() for _ in range(args.streams)]
    streams = asyncio.gather(*(_follow(url, f"s{number}", each) for number, each in enumerate(opened)))
    all_open = asyncio.gather(*(each.wait() for each in opened))
    opening = asyncio.wait([all_open, streams], return_when=asyncio.FIRST_COMPLETED)
    rows.append(await gauge.watch("Opening all at once", asyncio.ensure_future(opening)))
    if streams.done():
        await streams
    rows.append(await gauge.watch("All open, and idle", asyncio.ensure_future(asyncio.sleep(args.hold))))
    lab.start_worker(wait=False, concurrency=_WORKER_SLOTS)
    rows.append(
        await gauge.watch("Streaming", asyncio.ensure_future(asyncio.wait_for(streams, _RUN_SECONDS)))
    )
    return rows


@contextlib.contextmanager
def _serving(lab: Lab) -> Iterator[tuple[int, str]]:
    """The server's process id and URL."""
    command = [sys.executable, "-m", "celeriac_workers", "serve", "--port", "0"]
    with subprocess.Popen(command, env=lab.env, stdout=subprocess.PIPE, text=True) as process:
        try:
            if not (line := process.stdout.readline()):
                raise BenchmarkError("The server did not start")
            yield process.pid, line.split()[-1]
        finally:
            process.terminate()


def open_streams(args: argparse.Namespace) -> None:
    allow_open_files()
    machine = report.hardware()
    with (
        tempfile.TemporaryDirectory(prefix="celeriac-bench-") as folder,
        RedisServer(folder) as redis,
        Lab(redis.url, Path(folder), [{"id": _AGENT}]) as lab,
        _serving(lab) as (pid, url),
    ):
        lab.script(
            lambda request: Reply(_text(request["messages"][-1]["content"]), chunk_delay=_WORD_SECONDS)
        )
        rows = asyncio.run(_measure(lab, url, _Gauge(psutil.Process(pid), redis.port), args))
    header = ["Phase", "Most Redis connections", "Most memory, MB RSS", "CPU seconds", "Seconds"]
    note = (
        f"All {args.streams:,} streams, each of a run of its own, got their whole text in order. "
        f"The figures are the server process's, sampled every {_SAMPLE_SECONDS} s. {machine}."
    )
    report.show(report.section("Open streams", report.table(header, rows), note))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.open_streams",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--streams", type=positive, default=1000, help="how many are open at once")
    parser.add_argument("--hold", type=positive, default=10, help="seconds for which all stay idle")
    run_command(open_streams, parser)
