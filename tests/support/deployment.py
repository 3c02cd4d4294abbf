"""Real worker processes on a namespace of their own."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import uuid
from pathlib import Path

from celeriac import Client
from celeriac.settings import ROLES
from tests.support import release
from tests.support.servers import wait_until

REPOSITORY = Path(__file__).resolve().parents[2]
_SUPERVISOR = (
    "import json, sys; from celeriac_workers.processes.supervisor import run_worker; "
    "sys.exit(run_worker(sys.argv[1], **json.loads(sys.argv[2])))"
)


class Worker:
    """A supervisor and its worker, in one process group."""

    def __init__(self, name, command, env, log):
        self.name = name
        self.log = log
        with log.open("ab") as output:
            self.process = subprocess.Popen(
                command, env=env, cwd=log.parent, stdout=output, stderr=output, start_new_session=True
            )

    def signal(self, number):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, number)

    def kill(self):
        if self.process.returncode is None:
            self.signal(signal.SIGKILL)
            self.process.wait()


class Deployment:
    """Writes `agents` (mappings) to a file in `folder`. Tools can come from modules there, or from `tests.`.

    TEST_BROKER_URL names a broker to use in place of Redis.
    """

    def __init__(self, redis_url, folder, agents, *, lease=15, env=None):
        self.folder = Path(folder)
        self.namespace = f"test-{uuid.uuid4().hex[:8]}"
        self.agents_file = self.folder / "agents.json"
        self.agents_file.write_text(json.dumps({"agents": agents}))
        self.client = Client(redis_url, namespace=self.namespace)
        self.workers = []
        self.env = {
            **{name: value for name, value in os.environ.items() if not name.startswith("CELERIAC_")},
            "CELERIAC_REDIS_URL": redis_url,
            "CELERIAC_BROKER_URL": os.environ.get("TEST_BROKER_URL", ""),
            "CELERIAC_NAMESPACE": self.namespace,
            "CELERIAC_LEASE_SECONDS": str(lease),
            "PYTHONPATH": str(REPOSITORY),
            "AWS_EC2_METADATA_DISABLED": "true",
            "TEST_FOLDER": str(self.folder),
            **(env or {}),
        }

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill_workers()
        self.client.close()
        if self.env["CELERIAC_BROKER_URL"].startswith("amqp"):
            self._delete_queues()

    def start_worker(self, role="all", *, wait=True, command=None, released=False, **options):
        """`options` are those of `run_worker`. A `command` must name its worker `{name}`.

        A `released` worker runs the release's code in place of today's.
        """
        name = f"{role}-{uuid.uuid4().hex[:6]}"
        settings = json.dumps({"role": role, "name": name, **options})
        if command:
            command = [part.replace("{name}", name) for part in command]
        supervisor = release.supervisor() if released else [sys.executable, "-c", _SUPERVISOR]
        command = command or [*supervisor, str(self.agents_file), settings]
        env = release.environment(self.env) if released else self.env
        worker = Worker(name, command, env, self.folder / f"{name}.log")
        self.workers.append(worker)
        if wait:
            self.wait_for_workers()
        return worker

    def start_workers(self, *roles, **options):
        workers = [self.start_worker(role, wait=False, **options) for role in roles]
        self.wait_for_workers(workers)
        return workers

    def wait_for_workers(self, workers=None):
        def all_consume():
            names = [info.name for info in self.client.overview().workers if info.consuming]
            for worker in workers or self.workers[-1:]:
                assert worker.process.poll() is None, worker.log.read_text()
                if not any(worker.name in name for name in names):
                    return False
            return True

        wait_until(all_consume)

    def kill_workers(self):
        for worker in self.workers:
            worker.kill()

    def logs(self):
        return "".join(worker.log.read_text(errors="replace") for worker in self.workers)

    def effects(self, run=None):
        """What the tools of `toolbox` noted, in order."""
        path = self.folder / "effects.jsonl"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [effect for effect in map(json.loads, lines) if run is None or effect["run"] == run.id]

    def open_gate(self, name):
        """Lets the toolbox's `wait_for(name)` return."""
        (self.folder / f"{name}.gate").touch()

    def _delete_queues(self):
        import kombu

        with kombu.Connection(self.env["CELERIAC_BROKER_URL"]) as connection:
            for role in ROLES:
                connection.default_channel.queue_delete(f"{self.namespace}.{role}")
