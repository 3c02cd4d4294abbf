"""What the manual says of thread-locals and of Celery tasks as tools, with its own snippets."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from celeriac.testing import Call
from tests.support.deployment import REPOSITORY
from tests.support.lab import tool_results

MANUAL = (REPOSITORY / "docs/tools.md").read_text()
SNIPPETS = [code for code in re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL) if "make_invoice" in code]
APP = """
import os, threading
from celery import Celery
from celeriac import ToolContext
from celeriac_workers import register_tasks

app = Celery("own", broker=os.environ["CELERIAC_REDIS_URL"])
app.conf.task_default_queue = os.environ["CELERIAC_NAMESPACE"] + ".own"
register_tasks(app, "agents.json")
local = threading.local()
tries = []

def swap(value: str) -> str:
    before, local.value = getattr(local, "value", "nothing"), value
    return before

def current_tenant(ctx: ToolContext) -> str:
    return ctx.deps["tenant"]

def render_invoice(order):
    tries.append(order)
    if tries.count(order) == 1:
        raise ConnectionError("first try")
    return f"invoice-{order}.pdf"

@app.task(autoretry_for=(ConnectionError,), retry_backoff=True)
def inline(order: int) -> str:
    return render_invoice(order)
"""
WARNING = "The tool inline of agent clerk is a Celery task"


@pytest.fixture(scope="module")
def lab(make_module_lab):
    tools = [f"own:{name}" for name in ("swap", "inline", "current_tenant", "invoice")]
    lab = make_module_lab([{"id": "clerk", "tools": tools}])
    (lab.folder / "own.py").write_text("\n".join([APP, *SNIPPETS]))
    options = ["-A", "own", "worker", "-n", "{name}", "-P", "threads", "-c", "1", "--without-mingle"]
    lab.start_worker(command=[sys.executable, "-m", "celery", *options])
    return lab


def call(lab, name, arguments, **options):
    lab.script(Call(name, arguments), "Done.")
    lab.run("clerk", **options)
    return tool_results(lab.requests[-1])[0]


def test_a_thread_local_outlives_its_session(lab):
    assert "acme" in [call(lab, "swap", {"value": "acme"}) for _ in range(4)]


def test_deps_belong_to_one_run(lab):
    for tenant in ("acme", "other"):
        assert call(lab, "current_tenant", {}, deps={"tenant": tenant}) == tenant


def test_a_task_listed_as_a_tool_runs_without_its_retries(lab):
    assert "ConnectionError: first try" in call(lab, "inline", {"order": 1})


def test_a_task_behind_a_deferred_call_keeps_its_retries(lab):
    assert call(lab, "invoice", {"order": 2}) == "invoice-2.pdf"


def test_check_and_the_worker_warn_of_a_task_listed_as_a_tool(lab):
    check = [Path(sys.executable).with_name("celeriac"), "check", lab.agents_file]
    done = subprocess.run(check, env=lab.env, capture_output=True, text=True, check=True)
    for output in (done.stderr, lab.logs()):
        assert WARNING in output
        assert output.count("is a Celery task") == 1
