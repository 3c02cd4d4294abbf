"""What a stock Flower shows for the steps of a user's own app, and what its buttons do."""

import subprocess
import sys
import threading

import httpx
import psutil
import pytest
import redis

from celeriac.testing import Call, Failure, Reply
from tests.celery_app.own_app import start_own_worker
from tests.support.servers import free_port, wait_until

SECRET = "swordfish"
TOOLS = ["tests.support.toolbox:TOOLS", "tests.celery_app.state_tools:TOOLS"]
AGENTS = [
    {"id": "plain", "tools": TOOLS, "model": {"max_retries": 1, "retry_seconds": 0}},
    {"id": "thrifty", "tools": TOOLS, "limits": {"max_total_tokens": 1}},
    {"id": "narrow", "model": {"max_concurrency": 1}},
    {"id": "reporting", "on_finish": "tests.celery_app.state_tools:fail_once"},
    {
        "id": "forgetful",
        "tools": TOOLS,
        "model": {"context_window": 8000},
        "context": {"strategy": "summarize", "summary": {"model": {"name": "summarizer"}}},
    },
]
# Settings that would store a failed task, or send it again.
SETTINGS = """
class Persistent(app.Task):
    autoretry_for = (Exception,)
    default_retry_delay = 0
app.Task = Persistent
app.conf.update(event_exchange=own_queue + ".events", task_acks_on_failure_or_timeout=False)
"""
BACKEND = """
app.conf.update(result_backend=os.environ["CELERIAC_REDIS_URL"], task_store_errors_even_if_ignored=True)
"""
ENDED = {"SUCCESS", "FAILURE", "RETRY", "REVOKED"}


class Flower:
    def __init__(self, lab, pool, http):
        self.lab, self.pool, self.http = lab, pool, http

    def tasks(self, run):
        tasks = self.http.get("/api/tasks").json().values()
        ours = [task for task in tasks if task["uuid"].startswith(run.id)]
        return sorted(ours, key=lambda task: task["uuid"].rpartition("-")[2])

    def ended(self, run, count):
        """The state of each of the run's tasks, with its result or exception."""
        wait_until(lambda: sum(task["state"] in ENDED for task in self.tasks(run)) >= count)
        return [(task["state"], task["result"] or task["exception"]) for task in self.tasks(run)]

    def find(self, run, name, state):
        found = wait_until(lambda: [t for t in self.tasks(run) if (t["name"], t["state"]) == (name, state)])
        return found[0]["uuid"]

    def revoke(self, task_id, **options):
        self.http.post(f"/api/task/revoke/{task_id}", data=options).raise_for_status()

    def counts(self):
        (worker,) = self.http.get("/workers", params={"json": 1}).json()["data"]
        return [worker.get(f"task-{kind}", 0) for kind in ("succeeded", "failed", "retried")]

    def sees_worker(self):
        try:
            return self.http.get("/workers", params={"json": 1}).json()["data"]
        except httpx.TransportError:
            return False


@pytest.fixture(scope="module", params=["threads", "prefork"])
def flower(request, make_module_lab):
    lab, port = make_module_lab(AGENTS), free_port()
    settings = SETTINGS + (BACKEND if request.param == "prefork" else "")
    options = ["-E", "-P", request.param, "-c", "2", "-X", f"{lab.namespace}.elsewhere"]
    worker = start_own_worker(lab, settings, *options, wait=False)
    command = [sys.executable, "-m", "celery", "-A", "shop_0", "flower", "--address=127.0.0.1"]
    env = {**lab.env, "FLOWER_UNAUTHENTICATED_API": "true"}
    with (
        (lab.folder / "flower.log").open("w") as log,
        subprocess.Popen([*command, f"--port={port}"], env=env, cwd=lab.folder, stderr=log) as process,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=30) as http,
    ):
        try:
            flower = Flower(lab, request.param, http)
            lab.wait_for_workers()
            wait_until(flower.sees_worker)
            yield flower
        finally:
            process.kill()
            worker.kill()


def failed(line):
    return "FAILURE", f"StepFailedError({line!r})"


def test_each_state_has_its_line_and_the_dashboard_counts_them(flower):
    lab, before = flower.lab, flower.counts()
    usage = {"prompt_tokens": 1200, "completion_tokens": 34}
    lab.script(
        Failure(503, SECRET, headers={"Retry-After": "0"}),
        Reply(calls=[Call("echo", {"text": SECRET})], usage=usage),
        Call("quote", {"text": SECRET}),
        Call(SECRET),
        Failure(401, SECRET),
    )
    run, result = lab.run("plain", SECRET)
    retry, turn, echo, _, quote, _, unknown, last = flower.ended(run, 8)

    assert retry[0] == "RETRY"
    assert retry[1].startswith("StepFailedError('Attempt 1 failed: the model call failed (HTTP 503). Another")
    assert turn == ("SUCCESS", "'1 tool call (echo); 1,200 tokens in, 34 out'")
    assert echo == ("SUCCESS", "'returned 9 characters'")
    assert quote == failed("The call failed, and the model was told: KeyError")
    assert unknown == failed("The call failed, and the model was told: the agent has no such tool")
    assert last == failed("The run failed: the provider rejected the request (HTTP 401)")
    assert [now - then for now, then in zip(flower.counts(), before, strict=True)] == [4, 3, 1]
    assert SECRET in result.error
    assert SECRET not in str(flower.tasks(run))


def test_expected_errors_log_no_traceback_store_no_result_and_are_not_sent_again(flower):
    lab, seen = flower.lab, len(flower.lab.logs())
    lab.script(Call("misbehave", {"how": "refuse"}), Failure(429, headers={"Retry-After": "0"}), Failure(401))
    run, _ = lab.run("plain")
    assert [state for state, _ in flower.ended(run, 4)] == ["SUCCESS", "FAILURE", "RETRY", "FAILURE"]
    log = lab.logs()[seen:]
    assert ("Traceback" in log, log.count("] received")) == (False, 4)
    with redis.Redis.from_url(lab.env["CELERIAC_REDIS_URL"]) as backend:
        assert backend.keys(f"celery-task-meta-{run.id}*") == []


def test_the_turn_that_finds_the_budget_spent_fails(flower):
    flower.lab.script(Call("echo", {"text": "a"}))
    run, _ = flower.lab.run("thrifty")
    assert flower.ended(run, 3)[-1] == failed("The run failed: it reached limits.max_total_tokens")


def test_a_summary_that_is_given_up_fails_and_an_on_finish_that_raises_is_retried(flower):
    lab = flower.lab
    replies = iter([*[Call("echo", {"text": f"word{n} ", "times": 700}) for n in range(8)], "Done", "Done"])
    lab.script(lambda request: Failure(401) if request["model"] == "summarizer" else next(replies))
    run, _ = lab.run("forgetful")
    given_up = failed("The summary was given up: the provider rejected the request (HTTP 401)")
    wait_until(lambda: given_up in flower.ended(run, 1))

    run, _ = lab.run("reporting")
    _, first, second = flower.ended(run, 3)
    assert (first[0], second) == ("RETRY", ("SUCCESS", "'on_finish was called'"))
    assert "KeyError" in first[1]
    assert run.id not in first[1]


def test_a_parked_step_says_so_and_revoking_its_finished_task_cancels_the_run(flower):
    lab, go_on = flower.lab, threading.Event()
    lab.script(lambda _: go_on.wait(60) and "Done")
    first = lab.client.submit("narrow", "Go")
    wait_until(lambda: lab.requests)
    second = lab.client.submit("narrow", "Go")
    assert flower.ended(second, 1) == [("SUCCESS", "'parked: waits for a permit of the model'")]

    flower.revoke(flower.tasks(second)[0]["uuid"])
    assert second.result(timeout=30).status == "cancelled"
    go_on.set()
    assert first.result(timeout=30).status == "completed"


@pytest.mark.parametrize("how", ["revoke", "terminate", "cancel"])
def test_stopping_a_running_task_cancels_its_run_and_spares_the_others(flower, how):
    lab, gate, seen = flower.lab, f"spared-{how}", len(flower.lab.logs())
    lab.script(Call("wait_for", {"gate": gate}), Call("misbehave", {"how": "hang"}), "Done")
    spared = lab.client.submit("plain", "Go")
    wait_until(lambda: lab.effects(spared))
    run = lab.client.submit("plain", "Go")
    task_id = flower.find(run, "tool:misbehave", "STARTED")
    wait_until(lambda: lab.effects(run))

    if how == "cancel":
        run.cancel()
    else:
        flower.revoke(task_id, terminate=str(how == "terminate"), signal="SIGKILL")
    assert run.result(timeout=30).status == "cancelled"
    assert [state for state, _ in flower.ended(run, 2)] == ["SUCCESS", "REVOKED"]
    lab.open_gate(gate)
    assert spared.result(timeout=30).content == "Done"
    assert [effect["what"] for effect in lab.effects(spared)] == ["start", "end"]
    assert "Traceback" not in lab.logs()[seen:]


def test_revoking_a_task_that_waits_in_a_queue_cancels_its_run(flower):
    lab = flower.lab
    lab.script(Call("echo_elsewhere", {"text": "a"}))
    run = lab.client.submit("plain", "Go")
    with redis.Redis.from_url(lab.env["CELERIAC_REDIS_URL"]) as store:
        ready = f"{lab.namespace}:ready:elsewhere"
        ((step, published),) = wait_until(lambda: store.zrange(ready, 0, -1, withscores=True))
    flower.revoke(f"{step.decode()}-{published:.0f}")
    assert run.result(timeout=30).status == "cancelled"
    name, queue = lab.client.overview().workers[0].name, f"{lab.namespace}.elsewhere"
    wait_until(lambda: name in flower.http.get("/api/workers", params={"refresh": 1}).json())
    flower.http.post(f"/api/worker/queue/add-consumer/{name}", data={"queue": queue})
    assert [state for state, _ in flower.ended(run, 2)] == ["SUCCESS", "REVOKED"]
    assert lab.effects(run) == []


def test_a_call_that_times_out_fails_even_where_its_process_is_replaced(flower):
    flower.lab.script(Call("misbehave_briefly", {"how": "hang"}), "Done")
    run, _ = flower.lab.run("plain")
    state, line = flower.ended(run, 3)[1]
    assert (state, "call timed out" in line) == ("FAILURE", True)


def test_terminating_kills_a_pool_process_that_cannot_hear_of_the_cancel(flower):
    if flower.pool != "prefork":
        pytest.skip("Only a process can be killed")
    flower.lab.script(Call("freeze"))
    run = flower.lab.client.submit("plain", "Go")
    task_id = flower.find(run, "tool:freeze", "STARTED")
    (frozen,) = wait_until(lambda: flower.lab.effects(run))
    flower.revoke(task_id, terminate="true", signal="SIGKILL")
    assert [state for state, _ in flower.ended(run, 2)] == ["SUCCESS", "REVOKED"]
    wait_until(lambda: not psutil.pid_exists(frozen["pid"]))
    assert run.result().status == "cancelled"
