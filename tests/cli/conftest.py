import json

import pytest

from celeriac import Client
from celeriac.testing import Call, Failure, ScriptedModel
from tests.cli.shell import REPOSITORY, Shell

KEY = "sk-test-0123456789abcdef"


def obey(body):
    """A prompt that is JSON says what to do. Any other prompt or result comes back as the answer."""
    last = body["messages"][-1]
    if last["role"] == "tool":
        return json.loads(last["content"]) if last["content"].startswith('"') else last["content"]
    if not last["content"].startswith("{"):
        return f"{body['model']} heard: {last['content']}"
    order = json.loads(last["content"])
    if "fail" in order:
        return Failure(400, order["fail"])
    return [Call(name, arguments) for name, arguments in order["calls"]]


@pytest.fixture(scope="session")
def model():
    with ScriptedModel(obey, context_window=100_000) as served:
        yield served


def _project(folder, model):
    config = model.config(price={"input": 1, "output": 2}, headers={"X-Api-Key": "${MY_KEY}"})
    agent = {"id": "helper", "model": config, "tools": ["tasks:TOOLS"], "limits": {"max_parallel_tools": 4}}
    (folder / "agents.json").write_text(
        json.dumps({"agents": [{**agent, "instructions": "Cost: $${PRICE}"}]})
    )
    (folder / "tasks.py").write_text("from tests.support.toolbox import TOOLS\nprint('\\x1b[2Jimported')\n")
    (folder / ".env").write_text(f"MY_KEY={KEY}\n")
    return Shell(folder, PYTHONPATH=str(REPOSITORY))


@pytest.fixture
def shell(tmp_path):
    with Shell(tmp_path) as empty:
        yield empty


@pytest.fixture
def project(tmp_path, model):
    """A folder with agents.json, in which nothing runs yet."""
    with _project(tmp_path, model) as prepared:
        prepared.key = KEY
        yield prepared


@pytest.fixture(scope="session")
def up(tmp_path_factory, model):
    """A folder in which `celeriac up` runs."""
    with _project(tmp_path_factory.mktemp("up"), model) as prepared:
        prepared.key = KEY
        prepared.process = prepared.start("up", "agents.json", "--port", 0)
        prepared.flower = prepared.process.expect(r"Flower: (\S+)\nReady")[1]
        prepared.url = (prepared.folder / ".celeriac/redis.url").read_text()
        with Client(prepared.url, namespace="celeriac") as prepared.client:
            yield prepared
