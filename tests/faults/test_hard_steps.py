"""Steps that take very long, freeze their process, or kill it every time."""

import pytest

from celeriac_workers.celery_app.private import is_before_5_7
from celeriac_workers.processes.supervisor import POOLS
from tests.faults.altered import celery_command
from tests.faults.common import PLAIN, answer, call_the_prompt, starts
from tests.support.lab import events_of

HARM = """
import ctypes, os
def freeze() -> str:
    ctypes.PyDLL(None).sleep(3600)  # Keeps the GIL, as a runaway regular expression does.
def compress(messages, estimated_tokens):
    os._exit(1)
"""
OWN_APP = """
import os
from celery import Celery
from celeriac_workers import register_tasks
app = Celery(broker=os.environ["CELERIAC_REDIS_URL"])
app.conf.broker_transport_options = {
    "visibility_timeout": 1, "unacked_restore_interval": 1, "unacked_restore_throttle": 1,
    "unacked_key": "own-unacked", "unacked_index_key": "own-index", "unacked_mutex_key": "own-mutex",
}
register_tasks(app, "agents.json")
"""
AGENTS = [
    PLAIN,
    {"id": "freezer", "tools": ["harm:freeze"]},
    {"id": "deadly", "context": {"strategy": "custom", "compress": "harm:compress"}},
]


@pytest.fixture(scope="module")
def cases(make_module_lab):
    """Each case is a deployment and its runs. They mostly wait, so they all start together."""

    def start(jobs, lease, **options):
        lab = make_module_lab(AGENTS, lease=lease)
        (lab.folder / "harm.py").write_text(HARM)
        (lab.folder / "own_app.py").write_text(OWN_APP)
        lab.script(call_the_prompt)
        lab.start_worker(wait=False, **options)
        return lab, *(lab.client.submit(*job) for job in jobs)

    own_app = celery_command("own_app", "-P", "threads", "-c", "4", "-l", "INFO")
    deadly = [("deadly", "Go"), ("plain", "misbehave_again how=os._exit")]
    return {
        "long": start([("plain", "echo_again text=once seconds=10")], 2, command=own_app),
        "deadly": start(deadly, 0.5, pool="prefork", concurrency=2),
        **{pool: start([("freezer", "freeze")], 2, pool=pool, concurrency=1) for pool in POOLS},
    }


@pytest.mark.skipif(is_before_5_7("kombu"), reason="It has no unacked_restore_interval")
def test_tool_runs_once_though_it_outlasts_five_leases_and_the_visibility_timeout(cases):
    lab, run = cases["long"]
    assert answer(run) == "once"
    assert (len(starts(lab, run)), events_of(run, "retry")) == (1, [])
    assert lab.logs().count("Task tool:echo_again") > 2, "The broker never delivered the message again"


def test_step_that_keeps_killing_workers_ends_with_the_reason(cases):
    lab, turn, tool = cases["deadly"]
    assert "the worker died on each of 5 attempts" in answer(tool)
    assert len(starts(lab, tool)) <= 5
    assert "The worker died on each of 10 attempts" in turn.result(120).error
    assert answer(lab.client.submit("plain", "echo_again text=alive")) == "alive"


@pytest.mark.parametrize("pool", POOLS)
def test_tool_that_freezes_its_whole_process_costs_no_capacity(cases, pool):
    lab, run = cases[pool]
    assert "worker died" in answer(run)
    assert "in freeze" in lab.logs()
