"""Starts workers of a Celery app such as a user already has."""

import subprocess
import sys

from tests.faults.altered import celery_command

_SOURCE = """
import os, time
from celery import Celery
from kombu import Queue
from celeriac_workers import register_tasks

app = Celery("shop", broker=os.environ["CELERIAC_BROKER_URL"] or os.environ["CELERIAC_REDIS_URL"])
own_queue = "shop-" + os.environ["CELERIAC_NAMESPACE"]
app.conf.update(task_default_queue=own_queue, control_exchange=own_queue)
{settings}

@app.task(name="dawdle")
def dawdle():
    time.sleep(60)

register_tasks(app, "agents.json")
"""


def start_own_worker(lab, settings, *options, wait=True):
    """`settings` is Python, which runs with `app` and `own_queue` defined."""
    module = f"shop_{len(lab.workers)}"
    (lab.folder / f"{module}.py").write_text(_SOURCE.format(settings=settings))
    return lab.start_worker(command=celery_command(module, "-l", "INFO", *options), wait=wait)


def health(lab):
    """How `celeriac health` ends."""
    command = [sys.executable, "-m", "celeriac_workers", "health"]
    return subprocess.run(command, env=lab.env, cwd=lab.folder, capture_output=True, text=True)
