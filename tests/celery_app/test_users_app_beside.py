"""Tools that send the tasks of the user's own app from one of Celeriac's workers."""

import pytest

from tests.faults.altered import celery_command
from tests.faults.common import answer, call_the_prompt

_SHOP = """
import os
from celery import Celery, shared_task

# The variable overrides this, as it would any broker.
app = Celery("shop", broker="memory://")
app.conf.task_default_queue = "shop-" + os.environ["CELERIAC_NAMESPACE"]

@app.task
def own():
    pass

@shared_task
def shared():
    pass

def send() -> str:
    "Send both tasks."
    own.delay()
    shared.delay()
    return app.conf.result_backend
"""


@pytest.mark.parametrize("how", ["threads", "prefork", "celery"])
def test_users_tasks_go_to_the_broker_in_celerys_variables(make_lab, redis_server, how):
    theirs = redis_server.url.replace("/0", "/7")
    env = {"CELERY_BROKER_URL": theirs, "CELERY_RESULT_BACKEND": theirs, "CELERIAC_AGENTS": "agents.json"}
    lab = make_lab([{"id": "plain", "tools": ["shop:send"]}], env=env)
    (lab.folder / "shop.py").write_text(_SHOP)
    lab.script(call_the_prompt)
    if how == "celery":
        lab.start_worker(command=celery_command("celeriac_workers", "--pool", "threads"))
    else:
        lab.start_worker(pool=how, concurrency=1)

    assert answer(lab.client.submit("plain", "send")) == theirs
    with redis_server.connect() as redis:
        redis.select(7)
        assert redis.llen(f"shop-{lab.namespace}") == 2
        assert redis.keys(f"*{lab.namespace}.*") == []
