"""No Docker engine is needed: the services' own commands run as processes on loopback."""

import re
import shutil
import socket
import sys
from pathlib import Path

import pytest
import yaml

from celeriac import Client, load_agents
from celeriac_tasks.runtime.agents import check_agent
from celeriac_workers import demo
from tests.cli.shell import CELERIAC, REPOSITORY, Shell, request
from tests.support.servers import free_port, server_binary, wait_until

COMPOSE = REPOSITORY / "docker-compose.yml"
VARIABLES = {
    "REDIS_PASSWORD": "redis0secret",
    "CELERIAC_FLOWER_PASSWORD": "flower0secret",
    "CELERIAC_API_KEY": "api0secret",
}
LOGIN = ("celeriac", VARIABLES["CELERIAC_FLOWER_PASSWORD"])
REPLICAS = {"turns": 1, "tools": 1, "summaries": 2}


def load(replacements=()):
    def value(match):
        return VARIABLES[match[1]] if match[2] == "?" else VARIABLES.get(match[1], match[3])

    text = re.sub(r"\$\{(\w+):([-?])([^}]*)\}", value, COMPOSE.read_text())
    return yaml.safe_load(
        re.sub("|".join(map(re.escape, replacements)), lambda m: replacements[m[0]], text)
        if replacements
        else text
    )


def test_the_compose_file_matches_its_schema(tmp_path):
    with Shell(tmp_path, program=[sys.executable, "-m", "check_jsonschema"]) as shell:
        assert "ok" in shell.run("--builtin-schema", "vendor.compose-spec", COMPOSE).stdout


def test_services_are_checked_unprivileged_scalable_and_published_on_loopback_only():
    services = load()["services"]
    assert all("healthcheck" in service for service in services.values())
    assert all(port.startswith("127.0.0.1:") for each in services.values() for port in each.get("ports", ()))
    assert not any(services[role].keys() & {"ports", "container_name", "hostname"} for role in REPLICAS)
    last_stage = (REPOSITORY / "Dockerfile").read_text().rpartition("FROM ")[2]
    assert re.findall(r"^USER (.+)", last_stage, re.MULTILINE) == ["10001"]


def test_the_default_agents_file_is_valid():
    (agent,) = load_agents(REPOSITORY / "deploy/agents.yaml").values()
    assert "read_file" in check_agent(agent)


class Services:
    def __init__(self, shell, agents_file):
        self.shell = shell
        self.ports = {port: str(free_port()) for port in ("6379", "5555", "8484", "9464")}
        paths = {"/agents/agents.yaml": str(agents_file), "/etc/redis.conf": str(shell.folder / "redis.conf")}
        compose = load({**self.ports, **paths, "0.0.0.0": "127.0.0.1", "@redis:": "@127.0.0.1:"})
        local = f"bind 127.0.0.1\nport {self.ports['6379']}\n"
        Path(paths["/etc/redis.conf"]).write_text(compose["configs"]["redis"]["content"] + local)
        self.specs = compose["services"]
        self.url = self.specs["turns"]["environment"]["CELERIAC_REDIS_URL"]
        self.flower = f"http://127.0.0.1:{self.ports['5555']}"
        self._programs = {
            "celeriac": CELERIAC,
            "python": [sys.executable],
            "redis-server": [server_binary()],
            "redis-cli": ["redis-cli", "-h", "127.0.0.1", "-p", self.ports["6379"]],
        }

    def start(self, name, command=None):
        program, *args = command or self.specs[name]["command"]
        env = {key: value for key, value in self.specs[name]["environment"].items() if value}
        return self.shell.start(*self._programs[program], *args, **env)

    def is_healthy(self, name):
        return self.start(name, self.specs[name]["healthcheck"]["test"][1:]).wait(60) == 0


@pytest.fixture(scope="module")
def services(tmp_path_factory):
    """Flower starts before the workers. Then the demo's job runs."""
    with Shell(tmp_path_factory.mktemp("compose"), program=[]) as shell, demo.agents_file(None) as file:
        stack = Services(shell, file)
        stack.start("redis").expect("Ready to accept")
        stack.start("metrics")
        stack.start("api")
        stack.start("flower").expect("Flower: ")
        # Once this returns, Flower has looked for workers and found none.
        assert request(f"{stack.flower}/api/workers?refresh=1", auth=LOGIN).json() == {}
        stack.workers = {role: [stack.start(role) for _ in range(count)] for role, count in REPLICAS.items()}
        with Client(stack.url, namespace="celeriac") as stack.client:
            wait_until(lambda: sum(worker.consuming for worker in stack.client.overview().workers) == 4)
            stack.result = stack.client.submit(demo.AGENT_ID, demo.PROMPT).result(90)
            yield stack


def test_the_services_run_a_job_and_pass_their_health_checks(services):
    assert services.result.status == "completed"
    assert list(services.shell.folder.glob("appendonly*"))
    names = [name for name in services.specs if name != "redis" or shutil.which("redis-cli")]
    assert [name for name in names if not services.is_healthy(name)] == []


def test_the_api_needs_its_key_and_the_image_has_its_extra(services):
    url = f"http://127.0.0.1:{services.ports['8484']}/v1/models"
    assert request(url).status_code == 401
    listed = request(url, headers={"Authorization": f"Bearer {VARIABLES['CELERIAC_API_KEY']}"}).json()
    assert [model["id"] for model in listed["data"]] == [demo.AGENT_ID]
    assert "http" in re.search(r'"\.\[(.+)\]"', (REPOSITORY / "Dockerfile").read_text())[1].split(",")


def test_flower_needs_its_password(services):
    for login in (None, ("celeriac", "wrong")):
        assert request(f"{services.flower}/api/tasks", auth=login).status_code == 401


def test_flower_started_first_lists_the_workers_and_named_tasks_but_no_prompt(services):
    def get(path):
        return request(f"{services.flower}/api/{path}", auth=LOGIN).json()

    wait_until(lambda: sum("active_queues" in worker for worker in get("workers").values()) == 4)
    workers = get("workers")
    queues = sorted(queue["name"] for worker in workers.values() for queue in worker["active_queues"])
    assert queues == ["celeriac.summaries", "celeriac.summaries", "celeriac.tools", "celeriac.turns"]
    assert all(name.endswith(socket.gethostname()) for name in workers)

    names = {"turn:demo", "tool:list_files", "tool:read_file", "summarize:demo", "merge:demo"}
    wait_until(lambda: {task["name"] for task in get("tasks").values()} == names, timeout=20)
    tasks = get("tasks")
    assert all(services.result.run_id in task["args"] for task in tasks.values())
    shown = str(tasks) + str(workers)
    assert not any(text in shown for text in ("email package", "feedparser", *VARIABLES.values()))


def test_a_stopped_worker_fails_its_health_check(services):
    (worker,) = services.workers["tools"]
    worker.terminate()
    assert worker.wait(60) == 0
    assert not services.is_healthy("tools")
    services.start("tools")
    wait_until(lambda: sum(worker.consuming for worker in services.client.overview().workers) == 4)
