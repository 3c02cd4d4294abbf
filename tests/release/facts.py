"""The public surface of whichever version is imported, as sections of named facts.

It runs in a process of its own, with the variables of a deployment that has a worker.
"""

import contextlib
import io
import json
import os
import runpy
import subprocess
import sys
from pathlib import Path
from unittest import mock

import httpx
from prometheus_client.parser import text_string_to_metric_families

from celeriac import Client, ConfigError
from tests.release import facts_python, jobs
from tests.release.agent_samples import samples


def gather(client):
    agents_file = os.environ["CELERIAC_AGENTS"]
    ids = jobs.write_finished(client)
    client.run(ids["failed"]).retry()
    client.run(ids["failed"]).result(90)
    sections = {
        "names": facts_python.names(client),
        "commands": facts_python.commands(),
        "events": _events(client, ids),
        "json": _json_outputs(client, ids, agents_file),
        "metrics": _metrics(),
        "agents file": _agents_file(),
        "variables": _variables(),
        "tasks": facts_python.tasks(agents_file),
    }
    return {name: dict(facts) for name, facts in sections.items()}


def _celeriac(*arguments):
    """A command's standard output. It runs in this process, which saves a start for each."""
    with mock.patch("sys.argv", ["celeriac", *arguments]), contextlib.redirect_stdout(io.StringIO()) as out:
        try:
            runpy.run_module("celeriac_workers", run_name="__main__")
        except SystemExit as end:
            assert not end.code, f"celeriac {' '.join(arguments)} exited with {end.code}"
    return out.getvalue()


def _keys(value, path):
    """The path of every key in JSON data."""
    if isinstance(value, list):
        for item in value:
            yield from _keys(item, f"{path}[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}", "exists"
            if key != "args":  # Those keys are a tool's own.
                yield from _keys(item, f"{path}.{key}")


def _events(client, ids):
    for run_id in ids.values():
        for event in client.run(run_id).events():
            variants = [event.data[key] for key in ("phase", "kind", "action") if key in event.data]
            path = " ".join([event.type, *variants])
            yield path, "exists"
            yield from _keys(event.data, f"{path}: data")


def _json_outputs(client, ids, agents_file):
    waiting = jobs.start(client, "plain", "ask")
    jobs.until(waiting.pending_approvals)
    Path("batch.jsonl").write_text('"answer one"\n')
    commands = {
        "check": ["check", agents_file],
        "run": ["run", agents_file, "answer run"],
        "submit": ["submit", "plain", "answer submit"],
        "submit --wait": ["submit", "plain", "answer wait", "--wait"],
        "submit --batch": ["submit", "plain", "--batch", "batch.jsonl"],
        "submit --batch --wait": ["submit", "plain", "--batch", "batch.jsonl", "--wait"],
        "status": ["status"],
        "status RUN": ["status", waiting.id],
        "runs": ["runs"],
        "inspect": ["inspect", ids["summarized"]],
        "export": ["export", ids["imported"]],
    }
    for name, arguments in commands.items():
        yield from _keys(json.loads(_celeriac(*arguments, "--json")), f"{name}: ")
    for line in _celeriac("watch", ids["tools"], "--json").splitlines():
        yield from _keys(json.loads(line), "watch: ")


def _metrics():
    command = [sys.executable, "-m", "celeriac_workers", "metrics", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            page = httpx.get(server.stdout.readline().split()[-1], trust_env=False, timeout=60).text
        finally:
            server.kill()
    for family in text_string_to_metric_families(page):
        for sample in family.samples:
            yield sample.name, f"{family.type} by {sorted(sample.labels)}"
            for label, value in sample.labels.items():
                if label != "worker":
                    value = value.replace(os.environ["CELERIAC_NAMESPACE"], "NAMESPACE")
                    yield f"{sample.name} {label}={value}", "exists"


def _settings(value, path=""):
    """Every value in an agent's settings, by its path."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if not (isinstance(value, dict) and value):
        return {path: value}
    found = {}
    for key, item in value.items():
        found |= _settings(item, f"{path}.{key}" if path else key)
    return found


def _agents_file():
    """What `check` makes of each sample: all of `defaults`, and where the others differ from that."""
    file = Path("samples.yaml")
    file.write_text(json.dumps({"x-anchors": {}, "agents": samples()}))
    agents = {}
    for agent in json.loads(_celeriac("check", str(file), "--json"))["agents"]:
        del agent["resolved"]  # Known windows change with the models.
        name = agent.pop("id")
        agents[name] = _settings(json.loads(json.dumps(agent).replace(os.getcwd(), "FOLDER")))
    for name, settings in agents.items():
        yield name, "accepted"
        for path, value in settings.items():
            if name == "defaults" or (path, value) not in agents["defaults"].items():
                yield f"{name}: {path}", value


def _variables():
    """What each variable does. Flower's are with the commands, and the worker was given CELERIAC_AGENTS."""

    def queues(**variables):
        with mock.patch.dict(os.environ, variables), Client() as client:
            return sorted(queue.name for queue in client.overview().queues)

    yield "CELERIAC_NAMESPACE", queues(CELERIAC_NAMESPACE="other")
    yield "CELERIAC_NAMESPACE default", queues(CELERIAC_NAMESPACE="")
    for label, variable, folder in (("", "home", "home"), (" default", "", ".celeriac")):
        Path(folder).mkdir(exist_ok=True)
        Path(folder, "redis.url").write_text(os.environ["CELERIAC_REDIS_URL"])
        found = queues(CELERIAC_REDIS_URL="", CELERIAC_HOME=variable)
        yield f"CELERIAC_HOME{label}", "leads to the server" if found == queues() else "leads elsewhere"
    for name in ("CELERIAC_REDIS_URL", "CELERIAC_LEASE_SECONDS", "CELERIAC_RETENTION_DAYS"):
        try:
            queues(**{name: "nonsense"})
        except ConfigError:
            yield name, "is read and checked"
    import celeriac_workers

    with mock.patch.dict(os.environ, CELERIAC_BROKER_URL="memory://"):
        yield "CELERIAC_BROKER_URL", celeriac_workers.celery.conf.broker_url
