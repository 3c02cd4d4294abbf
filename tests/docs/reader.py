"""Follows a page as its reader would: writes its files and types its commands, in an empty folder."""

import json
import os
import re
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import redis

from celeriac import CeleriacError, Client
from tests.cli.shell import Shell
from tests.docs.pages import File, read
from tests.support.servers import free_port, server_binary, wait_until

UP = "celeriac up agents.yaml"
# These build an environment, or run this suite. tests/cli/test_install.py runs the install lines and the demo.
NOT_RUN = re.compile(r"make \w+|python3 -m venv \.venv|source \.venv/bin/activate|pip install \.")
_WORKER = re.compile(r"celeriac worker |celery -A \S+ worker")


class Reader(ExitStack):
    """A page's model and its ports are replaced by the test's. All else is as it is written."""

    def __init__(self, page, folder, model=None, **env):
        super().__init__()
        self.folder = folder
        self.redis_port = free_port()
        self._api_port = free_port()
        self.replacements = {":6379": f":{self.redis_port}", ":8484": f":{self._api_port}"}
        self.replacements["--port 6379"] = f"--port {self.redis_port}"
        if model:
            config = json.dumps(model.config(name="gpt-5.4-mini"))
            self.replacements |= {
                '"openai:gpt-5.4-mini"': config,
                ": openai:gpt-5.4-mini": f": {config}",
                "{name: gpt-5.4-mini": f'{{name: gpt-5.4-mini, base_url: "{model.base_url}"',
            }
        self._text = page.read_text()
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        env |= {"PATH": path, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "COLUMNS": "120"}
        self.shell = self.enter_context(Shell(folder, ["bash", "-e", "-o", "pipefail", "-c"], **env))
        self.up = None
        """The process of `celeriac up`. If it is set beforehand, the page does not start its own."""

    def parts(self):
        text = self._text
        for old, new in self.replacements.items():
            text = text.replace(old, new)
        return read(text)

    def write(self, file):
        (self.folder / file.name).write_text(file.text)

    def follow(self):
        for part in self.parts():
            if isinstance(part, File):
                self.write(part)
            elif not NOT_RUN.fullmatch(part.line):
                part.check(self.type(part.line))

    def type(self, line):
        """Returns what the command prints. A server is left running, once it is ready."""
        if line.startswith("export "):
            variables = self.shell.run(f"{line}; env -0").stdout.split("\0")[:-1]
            self.shell.env.update(variable.split("=", 1) for variable in variables)
            return ""
        if line == UP:
            self.up = self.up or self.shell.start(f"{line} --port 0")
            return self.up.expect(r"(?s).*Ready.*\n")[0]
        if line == "celeriac serve":
            return self.shell.start(f"{line} --port {self._api_port}").expect(r"(?s).*/v1\n")[0]
        if line.startswith("redis-server "):
            self._serve(line.replace("redis-server", server_binary(), 1), self._redis_answers)
        elif _WORKER.match(line):
            before = self._workers()
            self._serve(line, lambda: self._workers() > before)
        else:
            return self.shell.run(f"exec 2>&1; {line}").stdout
        return ""

    def client(self):
        env = self.shell.env
        url_file = Path(env.get("CELERIAC_HOME", self.folder / ".celeriac"), "redis.url")
        return Client(env.get("CELERIAC_REDIS_URL") or url_file.read_text(), namespace="celeriac")

    def _serve(self, line, is_ready):
        process = self.shell.start(line)
        wait_until(lambda: process.poll() is not None or is_ready(), interval=0.2)
        assert process.poll() is None, process.output()

    def _redis_answers(self):
        with suppress(redis.ConnectionError), redis.Redis("127.0.0.1", self.redis_port, retry=None) as server:
            return server.ping()

    def _workers(self):
        with suppress(FileNotFoundError, CeleriacError), self.client() as client:
            return sum(worker.consuming for worker in client.overview().workers)
        return 0
