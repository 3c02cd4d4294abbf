"""Celery starts jobs, and hears of their ends."""

import base64
import json

from celery import Celery

from tests.attachments.files import image
from tests.celery_app.own_app import start_own_worker
from tests.support.servers import wait_until

APP = """
app.conf.beat_schedule_filename = own_queue
app.conf.beat_schedule = {
    "digest": {"task": "celeriac.submit", "schedule": 0.5, "args": ["told", "From beat"], "kwargs": {"priority": 2}},
}

@app.task(name="make_prompt")
def make_prompt():
    return "From a chain"

@app.task(name="keep")
def keep(value):
    import json
    with open("kept.jsonl", "a") as file:
        file.write(json.dumps(value) + "\\n")
"""


def test_beat_and_chains_start_jobs_and_a_task_gets_their_results(make_lab):
    lab = make_lab([{"id": "told", "on_finish": "shop_0:keep"}])
    lab.script(lambda request: str(request["messages"][-1]["content"]))
    start_own_worker(lab, APP, "-P", "threads", "-c", "2", "--beat")
    with Celery(
        broker=lab.env["CELERIAC_BROKER_URL"] or lab.env["CELERIAC_REDIS_URL"], set_as_current=False
    ) as app:
        app.conf.task_default_queue = f"shop-{lab.namespace}"
        submit = app.signature("celeriac.submit", kwargs={"agent_id": "told", "metadata": {"from": "chain"}})
        (app.signature("make_prompt") | submit | app.signature("keep")).delay()
        for _ in range(2):
            app.send_task("celeriac.submit", ["told", "Twice"], task_id="same")
        picture = {
            "data": base64.b64encode(image().data).decode(),
            "media_type": "image/png",
            "name": "a.png",
        }
        app.send_task("celeriac.submit", ["told", "Look"], {"attachments": [picture], "session_id": "seen"})

    def kept():
        path = lab.folder / "kept.jsonl"
        return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []

    def answers():
        return [value["content"] for value in kept() if isinstance(value, dict)]

    wait_until(lambda: {"From beat", "From a chain", "Twice"} <= set(answers()))
    wait_until(lambda: lab.logs().count("[same] succeeded") == 2)
    wait_until(lambda: any(picture["data"] in answer for answer in answers()))
    assert lab.client.session("seen").transcript()[0].attachments == (image(name="a.png"),)
    [chained] = lab.client.runs(metadata={"from": "chain"})
    wait_until(lambda: chained.id in kept())
    prompts = [lab.client.session(info.id).transcript()[:1] for info in lab.client.runs(1000)]
    assert [message.text for first in prompts for message in first].count("Twice") == 1
