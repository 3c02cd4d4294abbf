"""`celeriac up` with a scripted model, under a URL prefix."""

import contextlib
import json
from collections import Counter

import httpx

from celeriac import Client
from celeriac.testing import Call, Failure, ScriptedModel
from tests.cli.shell import REPOSITORY, Shell
from tests.support.servers import wait_until

PREFIX = "/ops"
GIVEN = Counter()
"""How many replies each prompt has had. A refusal is given until a test counts it."""


def obey(body):
    """The run's prompt is a JSON list of replies: a text, a refusal, or a tool with its arguments."""
    if body["model"] == "summarizer":
        return "The gist of the records."
    prompts = [each["content"] for each in body["messages"] if each["role"] == "user"]
    if (prompt := next((each for each in prompts if each.startswith("[")), None)) is None:
        return f"Heard: {prompts[-1]}"
    reply = json.loads(prompt)[GIVEN[prompt]]
    if isinstance(reply, dict):
        return Failure(400, reply["refuse"])
    GIVEN[prompt] += 1
    return Call(*reply) if isinstance(reply, list) else reply


class Stack:
    def __init__(self, shell, process, client):
        self.shell, self.process, self.client = shell, process, client
        self.link = process.expect(r"Runs: +(\S+)")[1]
        self.runs = self.link.partition("?")[0]
        self.flower = self.runs.removesuffix("/runs")

    def start(self, *replies, until=None, agent="clerk", **options):
        """A run that gets these replies, which no other test may use, once it has the status `until`."""
        run = self.client.submit(agent, json.dumps(replies), **options)
        if until:
            wait_until(lambda: run.status() == until)
        return run

    def stop_refusing(self, replies):
        GIVEN[json.dumps(replies)] += 1

    def open_gate(self, name):
        (self.shell.folder / f"{name}.gate").touch()

    @contextlib.contextmanager
    def visitor(self, *, logged_in):
        with httpx.Client(base_url=self.flower, trust_env=False, timeout=30, follow_redirects=True) as http:
            if logged_in:
                http.get(self.link).raise_for_status()
            yield http


@contextlib.contextmanager
def running_stack(folder):
    with ScriptedModel(obey) as model, Shell(folder, PYTHONPATH=str(REPOSITORY)) as shell:
        config = model.config(context_window=100_000, price={"input": 1, "output": 2})
        clerk = {"id": "clerk", "model": config, "tools": ["tests.support.toolbox:TOOLS"]}
        reader = {
            "id": "reader",
            "model": {**config, "context_window": 4000},
            "tools": ["tests.support.toolbox:echo"],
            "context": {"summary": {"model": {**config, "name": "summarizer"}}},
        }
        agents = [clerk, reader, {"id": "lead", "model": config, "delegates": ["clerk"]}]
        (folder / "agents.json").write_text(json.dumps({"agents": agents}))
        process = shell.start("up", "agents.json", "--port", 0, FLOWER_URL_PREFIX=PREFIX)
        process.expect("Ready")
        with Client((folder / ".celeriac/redis.url").read_text(), namespace="celeriac") as client:
            yield Stack(shell, process, client)
