"""A PostgreSQL cluster of a test's own, on loopback."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import psycopg
import pytest

from tests.support.servers import free_port


def _binaries():
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    if found:
        return found[-1].parent
    reason = "PostgreSQL's server is not installed under /usr/lib/postgresql"
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


class PostgresServer:
    """`env` leads any libpq client to it."""

    def __init__(self):
        self._binaries = _binaries()
        self._user = "nobody" if os.geteuid() == 0 else None  # It refuses to run as root.
        self.port = free_port()
        self.env = {
            "PGHOST": "127.0.0.1",
            "PGPORT": str(self.port),
            "PGUSER": "test",
            "PGDATABASE": "postgres",
        }

    def __enter__(self):
        # Not under pytest's folder, which another user cannot enter.
        self._folder = Path(tempfile.mkdtemp(prefix="postgres-"))
        if self._user:
            shutil.chown(self._folder, self._user)
        self._run("initdb", "--username=test", "--auth=trust", "--no-sync", "--no-locale", "-E", "UTF8")
        with (self._folder / "data/postgresql.conf").open("a") as config:
            config.write(f"listen_addresses = '127.0.0.1'\nport = {self.port}\n")
            config.write("unix_socket_directories = ''\nfsync = off\n")
        self._run("pg_ctl", "start", "--log=log")
        return self

    def __exit__(self, *_):
        self._run("pg_ctl", "stop", "--mode=immediate")
        shutil.rmtree(self._folder)

    def restart(self):
        self._run("pg_ctl", "restart", "--mode=fast", "--log=log")

    def execute(self, sql, *values):
        """Returns the rows, if there are any."""
        with psycopg.connect(host="127.0.0.1", port=self.port, user="test", dbname="postgres") as connection:
            cursor = connection.execute(sql, values)
            return cursor.fetchall() if cursor.description else None

    def _run(self, program, *arguments):
        command = [self._binaries / program, "-D", self._folder / "data", *arguments]
        done = subprocess.run(command, cwd=self._folder, user=self._user, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
