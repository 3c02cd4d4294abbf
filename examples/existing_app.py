"""A Celery app with a task of its own, whose workers also run agent jobs."""

import os

import support
from celery import Celery

import celeriac_workers
from celeriac import Client

BROKER_URL = os.environ.get("BROKER_URL", "redis://localhost:6379/0")

app = Celery("shop", broker=BROKER_URL, backend=BROKER_URL)
celeriac_workers.register_tasks(app, [support.agent])


@app.task(name="shop.order_changed")
def order_changed(number: int) -> str:
    """Starts a job and returns its id. Waiting for it here would hold a process that the job needs."""
    with Client() as client:
        return client.submit("support", f"What has happened to order {number}?").id


if __name__ == "__main__":
    run_id = order_changed.delay(17).get(timeout=60)
    with Client() as client:
        print(client.run(run_id).result(timeout=60).content)
