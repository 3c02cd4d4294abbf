"""Django's connections, on real workers and a real PostgreSQL."""

import os
import sys

import pytest

from celeriac.testing import Call
from tests.support.deployment import REPOSITORY
from tests.support.lab import tool_results
from tests.support.servers import wait_until

ORM = "tests.django_host.orm"
AGENT = {
    "id": "clerk",
    "tools": [f"{ORM}:TOOLS"],
    "hooks": [f"{ORM}:hook", f"{ORM}:async_hook"],
    "limits": {"max_parallel_tools": 8, "max_tool_calls": 100},
}
KINDS = ["plain", "awaited", "any_thread", "failing"]
APP = """
import os
from celery import Celery
from celeriac_workers import register_tasks

app = Celery("own", broker=os.environ["CELERIAC_REDIS_URL"])
app.conf.task_default_queue = os.environ["CELERIAC_NAMESPACE"] + ".own"
register_tasks(app, "agents.json")
"""


@pytest.fixture(scope="module", params=["celeriac threads", "celeriac prefork", "own threads", "own prefork"])
def lab(request, make_module_lab, postgres):
    host, pool = request.param.split()
    env = {
        **postgres.env,
        "DJANGO_SETTINGS_MODULE": "tests.django_host.settings",
        "PYTHONPATH": os.pathsep.join([str(REPOSITORY), str(REPOSITORY / "examples/django_shop")]),
    }
    lab = make_module_lab([AGENT], env=env)
    concurrency = 8 if pool == "threads" else 2
    if host == "own":
        (lab.folder / "own.py").write_text(APP)
        options = f"-A own worker -n {{name}} -P {pool} -c {concurrency} --without-mingle --without-gossip"
        lab.start_worker(command=[sys.executable, "-m", "celery", *options.split()])
    else:
        lab.start_worker(pool=pool, concurrency=concurrency)
    yield lab
    lab.kill_workers()


def query(lab, kinds, alias):
    """Call these tools at once, and see that each of them, and both hooks, read the order."""
    lab.script([Call(kind, {"alias": alias}) for kind in kinds], "Done.")
    run, _ = lab.run("clerk")
    results = tool_results(lab.requests[-1])
    assert ["shipped" in result for result in results] == [True] * len(kinds), results
    notes = lab.folder / f"{run.id}.hooks"
    wait_until(lambda: notes.exists() and notes.read_text() == "shipped\n" * 2)


def test_a_pool_of_four_serves_eight_parallel_calls(lab):
    for kind in KINDS:
        query(lab, [kind] * 8, "pooled")


def test_tools_and_hooks_leave_no_connection_open(lab, postgres):
    query(lab, KINDS, "default")
    left_open = "SELECT pid FROM pg_stat_activity WHERE application_name = 'unpooled'"
    wait_until(lambda: not postgres.execute(left_open))


def test_tools_and_hooks_work_after_the_database_restarts(lab, postgres):
    query(lab, KINDS, "default")
    postgres.restart()
    query(lab, KINDS, "default")
