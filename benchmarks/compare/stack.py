"""Celeriac as it ships: a Redis of its own, the worker supervisor, an event subscriber and a client."""

import asyncio
import contextlib
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.compare.processes import Child, cpu_seconds
from benchmarks.compare.workloads import INSTRUCTIONS, MODEL, PARALLEL_TOOLS, STEP_LIMIT, BenchmarkError
from celeriac import AsyncClient
from celeriac.settings import Settings
from tests.support.deployment import Deployment
from tests.support.servers import RedisServer

# The name of each variant, and its `appendfsync`.
VARIANTS = {"celeriac": "always", "celeriac-everysec": "everysec"}
AGENT_ID = "bench"
_RUN_SECONDS = 1800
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
        self.supervisor_pid = deployment.start_worker(processes=processes).process.pid
        while sum(worker.consuming for worker in deployment.client.overview().workers) < processes:
            deployment.wait_for_workers()
            time.sleep(0.05)
        self._tasks_seen = self._subscriber.ask(None)
        self._runner = cleanup.enter_context(asyncio.Runner())
        self._client = AsyncClient(server.url, namespace=deployment.namespace)
        cleanup.callback(lambda: self._runner.run(self._client.close()))
        self._client_seconds = 0.0

    def run(self, prompts: list[str]) -> list[str]:
        async def job(prompt: str) -> str:
            result = await (await self._client.submit(AGENT_ID, prompt)).result(_RUN_SECONDS)
            return result.error or result.content

        async def jobs() -> list[str]:
            return await asyncio.gather(*map(job, prompts))

        started = time.process_time()
        answers = self._runner.run(jobs())
        self._client_seconds += time.process_time() - started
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
            "worker": cpu_seconds(self.supervisor_pid),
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
        sizes = self._redis.pipeline(transaction=False)
        for key in set(self._redis.scan_iter(count=10_000)):
            sizes.memory_usage(key, samples=0)
        stored = sum(filter(None, sizes.execute()))
        return {"stored": stored, "logged": self._redis.info("persistence")["aof_current_size"]}

    def server_info(self) -> dict[str, Any]:
        return self._redis.info("server")
