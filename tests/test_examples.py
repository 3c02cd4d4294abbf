"""Each example, as processes of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
from httpx_sse import connect_sse

from tests.support.deployment import REPOSITORY, Deployment, Worker
from tests.support.servers import free_port, wait_until

EXAMPLES = REPOSITORY / "examples"
ANSWER = 'The shop says: {"item":"teapot","status":"shipped"}'
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


@pytest.fixture(scope="module")
def model_url():
    with subprocess.Popen(
        [sys.executable, "stand_in.py"], cwd=EXAMPLES, stdout=subprocess.PIPE, text=True
    ) as model:
        yield model.stdout.readline().strip().removeprefix("export MODEL_URL=")
        model.kill()


@pytest.fixture
def deployment(redis_server, tmp_path, model_url):
    env = {"MODEL_URL": model_url, "OPENAI_API_KEY": "", "PYTHONPATH": str(EXAMPLES), "PATH": PATH}
    with Deployment(redis_server.url, tmp_path, [], env=env) as deployment:
        deployment.agents_file = EXAMPLES / "agents.yaml"
        yield deployment


def test_example_test_passes(tmp_path):
    command = [sys.executable, "-m", "pytest", "test_support_agent.py", "-p", "no:cacheprovider"]
    env = {**os.environ, "PATH": PATH, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run(
        [*command, "--basetemp", tmp_path / "t"], cwd=EXAMPLES, env=env, capture_output=True, text=True
    )
    assert "1 passed" in done.stdout, done.stdout + done.stderr


def test_web_app_resumes_a_dropped_event_stream(deployment):
    port = free_port()
    command = [sys.executable, "-m", "uvicorn", "web:app", "--port", str(port)]
    server = Worker("web", command, deployment.env, deployment.folder / "web.log")
    deployment.workers.append(server)
    deployment.start_worker()
    wait_until(lambda: "Uvicorn running" in server.log.read_text())

    with httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False) as http:
        run_id = http.post("/runs", json={"prompt": "Where is order 17?"}).json()["id"]
        path = f"/runs/{run_id}/events"
        with connect_sse(http, "GET", path) as source:
            received = [event for _, event in zip(range(2), source.iter_sse(), strict=False)]
        with connect_sse(http, "GET", path, headers={"Last-Event-ID": received[-1].id}) as source:
            received += source.iter_sse()

        stored = deployment.client.run(run_id).events()
        assert [(e.id, e.event, json.loads(e.data)) for e in received] == [
            (e.id, e.type, e.data) for e in stored
        ]
        assert json.loads(received[-1].data)["content"] == ANSWER
        assert http.get(path, headers={"Last-Event-ID": received[-1].id}).status_code == 204
        assert http.get(path, headers={"Last-Event-ID": "nonsense"}).status_code == 400
        assert http.get("/runs/unknown/events").status_code == 404


@pytest.mark.parametrize("database", [0, 1], ids=["same database", "through the relay"])
def test_existing_app_runs_its_own_task_and_an_agent_job(deployment, redis_server, database):
    deployment.env["BROKER_URL"] = f"{redis_server.url.removesuffix('/0')}/{database}"
    command = [sys.executable, "-m", "celery", "-A", "existing_app", "worker", "-c", "1", "-n", "{name}"]
    deployment.start_worker(command=command, wait=False)
    done = subprocess.run(
        [sys.executable, "existing_app.py"], cwd=EXAMPLES, env=deployment.env, capture_output=True, text=True
    )

    assert done.stdout.strip() == ANSWER, done.stderr + deployment.logs()
    assert "(prefork)" in deployment.logs()


def test_celerys_own_command_takes_the_agent_in_code_from_the_variable(deployment):
    deployment.env["CELERIAC_AGENTS"] = "support:agent"
    command = [sys.executable, "-m", "celery", "-A", "celeriac_workers", "worker", "-P", "threads"]
    deployment.start_worker(command=[*command, "-n", "{name}"])
    assert deployment.client.submit("support", "Where is order 17?").result(60).content == ANSWER
