"""Runs commands as a user would, and finds every process that they leave."""

import contextlib
import json
import os
import re
import subprocess
import sys
import uuid
from pathlib import Path

import httpx
import psutil

from tests.support.servers import wait_until

CELERIAC = (sys.executable, "-P", "-m", "celeriac_workers")
REPOSITORY = Path(__file__).resolve().parents[2]
_PRIVATE = re.compile(r"CELERIAC_|FLOWER_|PYTHONPATH|FORCE_COLOR|.*_API_KEY$")


class Shell:
    """A working folder, with no Celeriac setting and no key in its environment but those in `env`."""

    def __init__(self, folder, program=CELERIAC, **env):
        self.folder = Path(folder)
        self.program = program
        self._mark = uuid.uuid4().hex
        self._started = []
        inherited = {name: value for name, value in os.environ.items() if not _PRIVATE.match(name)}
        self.env = {**inherited, "TEST_SHELL": self._mark, "TEST_FOLDER": str(folder), **env}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes():
            with contextlib.suppress(psutil.Error):
                process.kill()
        for process in self._started:
            process.wait()

    def run(self, *args, status=0, stdin=b"", **env):
        done = subprocess.run(
            [*self.program, *map(str, args)],
            cwd=self.folder,
            env=self.env | env,
            input=stdin,
            capture_output=True,
            timeout=150,
        )
        done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
        assert done.returncode == status and "Traceback" not in done.stderr, done.stdout + done.stderr
        return done

    def json(self, *args, **options):
        return json.loads(self.run(*args, "--json", **options).stdout)

    def refusal(self, *args, **options):
        """The one line with which the command refuses."""
        done = self.run(*args, status=2, **options)
        assert done.stdout == "" and done.stderr.count("\n") == 1, done.stderr
        return done.stderr

    def start(self, *args, terminal=None, **env):
        """The process has `.output()`, and `.expect(pattern)`, which waits for a match in it."""
        log = self.folder / f"output-{len(self._started)}.log"
        with log.open("wb") as output:
            process = subprocess.Popen(
                [*self.program, *map(str, args)],
                cwd=self.folder,
                env=self.env | env,
                stdin=terminal or subprocess.DEVNULL,
                stdout=output,
                stderr=terminal or output,
                start_new_session=True,
            )
        self._started.append(process)

        def find(pattern):
            ended = process.poll() is not None
            match = re.search(pattern, log.read_text())
            assert match or not ended, log.read_text()
            return match

        process.output = log.read_text
        process.expect = lambda pattern: wait_until(lambda: find(pattern))
        return process

    def processes(self):
        """Valkey overwrites its environment with its title, so it is known by its folder."""
        found = []
        for process in psutil.process_iter(["environ", "cwd", "status"]):
            marked = (process.info["environ"] or {}).get("TEST_SHELL") == self._mark
            inside = Path(process.info["cwd"] or "/").is_relative_to(self.folder)
            if (marked or inside) and process.info["status"] != psutil.STATUS_ZOMBIE:
                found.append(process)
        return found


def request(url, method="GET", **options):
    return httpx.request(method, url, trust_env=False, verify=False, timeout=30, **options)
