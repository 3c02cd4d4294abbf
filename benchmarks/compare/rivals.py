"""Installs the peers in their own environment, and drives their processes."""

import contextlib
import json
import os
import subprocess
import sys
import uuid
from pathlib import Path
from typing import Any

from benchmarks.compare.processes import REPOSITORY, Child, cpu_seconds
from benchmarks.compare.workloads import BenchmarkError, Workload

DURABLE = ("langgraph", "langgraph-delta", "dbos")
PEERS = (*DURABLE, "openai-agents")
REQUIREMENTS = Path(__file__).with_name("peers") / "requirements.txt"
_VENV = REPOSITORY / ".venv-peers"
_PYTHON = _VENV / "bin" / "python"
# For each system. The three durable ones together stay within PostgreSQL's default of 100.
_CONNECTIONS = 24
# Only these are passed on, so no key, proxy or tracing address of the user's reaches a peer.
_INHERITED = ("PATH", "HOME", "USER", "LANG", "TMPDIR", "PGUSER", "PGPASSWORD", "PGPASSFILE")
_ENV = {
    **{name: os.environ[name] for name in _INHERITED if name in os.environ},
    "BENCH_POSTGRES_URL": os.environ.get("BENCH_POSTGRES_URL") or "postgresql://127.0.0.1:5432/postgres",
    "LANGSMITH_TRACING": "false",
    "OPENAI_AGENTS_DISABLE_TRACING": "1",
    "OTEL_SDK_DISABLED": "true",
    "PYDANTIC_AI_NO_BANNER": "1",
}


def install() -> None:
    stamp, wanted = _VENV / "installed.txt", REQUIREMENTS.read_text()
    if _PYTHON.exists() and stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing the peers in {_VENV}", file=sys.stderr)
    pip = [_PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "-r", REQUIREMENTS]
    for command in ([sys.executable, "-m", "venv", "--clear", _VENV], pip):
        if subprocess.run(command, stdout=sys.stderr).returncode:
            raise BenchmarkError("The peers could not be installed")
    stamp.write_text(wanted)


def pinned_versions() -> dict[str, str]:
    return dict(line.split("==") for line in REQUIREMENTS.read_text().splitlines() if "==" in line)


class Postgres:
    """The server at BENCH_POSTGRES_URL. The databases made here are dropped with `cleanup`."""

    def __init__(self, cleanup: contextlib.ExitStack) -> None:
        self._admin = cleanup.enter_context(Child("peers.postgres", python=_PYTHON, env=_ENV))
        self.settings: dict[str, str] = self._admin.receive()
        if "off" in (self.settings["fsync"], self.settings["synchronous_commit"]):
            raise BenchmarkError(
                "PostgreSQL does not sync its commits, so the peers would not be durable. "
                "Set BENCH_POSTGRES_URL to a server with fsync and synchronous_commit on."
            )

    def create_database(self) -> str:
        name = f"celeriac_bench_{uuid.uuid4().hex[:12]}"
        self._admin.ask(["create", name])
        return name

    def storage(self, database: str) -> dict[str, float]:
        return self._admin.ask(["measure", database])

    def shares_disk_with(self, folder: Path) -> bool:
        """False too if there is no way to tell."""
        try:
            return os.stat(self.settings["data_directory"]).st_dev == folder.stat().st_dev
        except (KeyError, OSError):
            return False


class Peer:
    """A `System` whose processes each take an equal share of the jobs."""

    def __init__(
        self,
        cleanup: contextlib.ExitStack,
        name: str,
        model_url: str,
        postgres: Postgres | None,
        *,
        stream: bool,
        processes: int,
    ) -> None:
        self.name = name
        self._postgres = postgres if name in DURABLE else None
        self._database = self._postgres.create_database() if self._postgres else ""
        self._children: list[Child] = []
        options: dict[str, Any] = {
            "name": name,
            "model_url": model_url,
            "stream": stream,
            "database": self._database,
            "connections": max(2, _CONNECTIONS // processes),
        }
        # One after another, because each may set up the database's tables.
        for _ in range(processes):
            child = cleanup.enter_context(Child("peers.serve", json.dumps(options), python=_PYTHON, env=_ENV))
            child.receive()
            self._children.append(child)

    def prepare(self, workload: Workload) -> list[int]:
        return [child.process.pid for child in self._children]

    def run(self, prompts: list[str], follow: bool) -> list[str]:
        count, answers = len(self._children), [""] * len(prompts)
        for number, child in enumerate(self._children):
            child.send(prompts[number::count])
        for number, child in enumerate(self._children):
            answers[number::count] = child.receive()
        return answers

    def settle(self, steps: int) -> None:
        """A peer has written everything by the time it answers."""

    def counters(self) -> dict[str, float]:
        return {"worker": sum(cpu_seconds(child.process.pid) for child in self._children)}

    def storage(self) -> dict[str, float]:
        return self._postgres.storage(self._database) if self._postgres else {}
