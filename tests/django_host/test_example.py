"""The example project, with its worker, web server and beat as real processes."""

import contextlib
import sys

import httpx
import pytest

from celeriac.testing import Call
from tests.support.deployment import REPOSITORY
from tests.support.lab import Lab, tool_results
from tests.support.servers import RedisServer, free_port, wait_until

PROJECT = REPOSITORY / "examples/django_shop"
CELERY = [sys.executable, "-m", "celery", "-A", "shop"]


@pytest.fixture(scope="module")
def lab(postgres, tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    # Its own Redis, since the project uses Celery's default queue.
    with RedisServer(folder) as redis, Lab(redis.url, folder, [], env=postgres.env) as lab:
        lab.env.update(PYTHONPATH=str(PROJECT), MODEL_URL=lab.model.config()["base_url"], OPENAI_API_KEY="")
        lab.start_worker(command=[*CELERY, "worker", "-n", "{name}", "-P", "threads", "--without-mingle"])
        yield lab


def call_and_repeat(call):
    return lambda request: (tool_results(request) or [call])[0]


def test_the_view_starts_a_job_that_sees_only_the_customers_orders(lab):
    lab.script(call_and_repeat(Call("order_status", {"number": 1})))
    address = f"127.0.0.1:{free_port()}"
    url = f"http://{address}/questions"
    serve = [sys.executable, str(PROJECT / "manage.py"), "runserver", address, "--noreload"]
    lab.start_worker(command=serve, wait=False)

    def is_up():
        with contextlib.suppress(httpx.TransportError):
            return httpx.get(f"{url}/unknown", timeout=30).status_code == 404

    def ask(customer):
        run = httpx.post(url, data={"customer": customer, "question": "Order 1?"}, timeout=30).json()
        return wait_until(lambda: httpx.get(f"{url}/{run['id']}", timeout=30).json()["answer"])

    wait_until(is_up)
    assert ask("acme") == "shipped"
    assert "no order 1" in ask("other")


def test_beat_starts_a_report(lab):
    lab.script(call_and_repeat(Call("count_orders", {})))
    lab.env["REPORT_SECONDS"] = "0.5"
    beat = lab.start_worker(command=[*CELERY, "beat"], wait=False)
    reports = wait_until(lambda: [run for run in lab.client.runs() if run.agent_id == "reporter"])
    beat.kill()
    assert lab.client.run(reports[0].id).result(60).content == '{"shipped":1}'
