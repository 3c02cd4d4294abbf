"""Celeriac, today's or the release's: a Redis of its own, a worker, an event subscriber and a client."""

import contextlib
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.compare.processes import Child, cpu_seconds
from benchmarks.compare.workloads import (
    INSTRUCTIONS,
    MODEL,
    PARALLEL_TOOLS,
    STEP_LIMIT,
    BenchmarkError,
    Workload,
)
from celeriac.settings import Settings
from tests.support import release
from tests.support.deployment import Deployment
from tests.support.servers import RedisServer

RELEASE = "release"
# The name of each variant, and its `appendfsync`.
VARIANTS = {"celeriac": "always", "celeriac-everysec": "everysec", RELEASE: "always"}
AGENT_ID = "bench"
_EVENT_SECONDS = 60


@contextlib.contextmanager
def deploy(
    data_dir: Path, model_url: str, *, stream: bool = True, fsync: str = "always"
) -> Iterator[tuple[RedisServer, Deployment]]:
    """A server and the benchmark's agent, with no worker yet."""
    agent = {
        "id": AGENT_ID,
        "instructions": INSTRUCTIONS,
        "model": {"provider": "openai", "name": MODEL, "base_url": model_url, "stream": stream},
        "tools": ["benchmarks.compare.workloads:fetch"],
        "limits": {"max_tool_calls": STEP_LIMIT, "max_parallel_tools": PARALLEL_TOOLS},
        "context": {"strategy": "none", "window_tokens": 100_000_000},
    }
    env = {"CELERIAC_BROKER_URL": "", "OPENAI_API_KEY": "unused", "OTEL_SDK_DISABLED": "true"}
    with (
        tempfile.TemporaryDirectory(prefix="celeriac-bench-", dir=data_dir) as folder,
        RedisServer(folder, "--appendonly", "yes", "--appendfsync", fsync) as server,
        Deployment(server.url, folder, [agent], lease=Settings.lease_seconds, env=env) as deployment,
    ):
        yield server, deployment


class Stack:
    """A `System`. All that it starts ends with `cleanup`."""

    def __init__(
        self,
        cleanup: contextlib.ExitStack,
        name: str,
        model_url: str,
        data_dir: Path,
        *,
        stream: bool = True,
        processes: int = 1,
        fsync: str = "always",
    ) -> None:
        self.name = name
        server, deployment = cleanup.enter_context(deploy(data_dir, model_url, stream=stream, fsync=fsync))
        self._redis = cleanup.enter_context(server.connect())
        self._subscriber = cleanup.enter_context(Child("subscriber", env=deployment.env))
        self._deployment, self._processes = deployment, processes
        try:
            env = release.environment(deployment.env) if name == RELEASE else deployment.env
        except release.NoHistoryError as error:
            raise BenchmarkError(f"{error}. Leave it out with --systems") from None
        self._start_worker(None)
        self._tasks_seen = self._subscriber.ask(None)
        self._client = cleanup.enter_context(Child("client", AGENT_ID, env=env))
        self._client.receive()
        self._client_seconds = 0.0

    def _start_worker(self, concurrency: int | None) -> None:
        deployment, processes = self._deployment, self._processes
        worker = deployment.start_worker(
            processes=processes, concurrency=concurrency, released=self.name == RELEASE
        )
        self._supervisor, self._concurrency = worker.process, concurrency
        while (
            sum(each.consuming and worker.name in each.name for each in deployment.client.overview().workers)
            < processes
        ):
            deployment.wait_for_workers()
            time.sleep(0.05)

    def prepare(self, workload: Workload) -> list[int]:
        if workload.concurrency != self._concurrency:
            self._supervisor.terminate()
            self._supervisor.wait()
            self._start_worker(workload.concurrency)
        return [self._supervisor.pid]

    def run(self, prompts: list[str], follow: bool) -> list[str]:
        answers, self._client_seconds = self._client.ask([prompts, follow])
        return answers

    def settle(self, steps: int) -> None:
        deadline = time.monotonic() + _EVENT_SECONDS
        while (seen := self._subscriber.ask(None) - self._tasks_seen) < steps:
            if time.monotonic() > deadline:
                raise BenchmarkError(f"The event subscriber saw {seen} tasks succeed, for {steps} steps")
            time.sleep(0.01)
        self._tasks_seen += seen

    def counters(self) -> dict[str, float]:
        info = self._redis.info("all")
        counters = {
            "worker": cpu_seconds(self._supervisor.pid),
            "redis": info["used_cpu_user"] + info["used_cpu_sys"],
            "client": self._client_seconds,
            "subscriber": cpu_seconds(self._subscriber.process.pid),
            "tasks": self._tasks_seen,
            # Each request or pipeline is one read of a socket, unless it is too large for one.
            "round_trips": info["total_reads_processed"],
            "commands": info["total_commands_processed"],
        }
        for name, stats in info.items():
            if (command := name.removeprefix("cmdstat_")) not in (name, "info"):
                counters |= {f"calls:{command}": stats["calls"], f"usec:{command}": stats["usec"]}
        return counters

    def storage(self) -> dict[str, float]:
        questions = self._redis.pipeline(transaction=False)
        for key in set(self._redis.scan_iter(count=10_000)):
            questions.memory_usage(key, samples=0).ttl(key)
        answers = questions.execute()
        # Keys that expire are not kept, and those of the round before would count against this one.
        stored = sum(
            size for size, ttl in zip(answers[::2], answers[1::2], strict=True) if size and ttl == -1
        )
        return {"stored": stored, "logged": self._redis.info("persistence")["aof_current_size"]}

    def server_info(self, section: str = "server") -> dict[str, Any]:
        return self._redis.info(section)
