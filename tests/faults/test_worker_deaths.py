"""Workers that are killed, paused, or brought down by their own steps."""

import os
import signal
import threading
from collections import Counter

import pytest

from celeriac.testing import Call, Reply
from celeriac_workers.processes.supervisor import POOLS
from tests.faults.altered import celery_command
from tests.faults.common import PLAIN, TOOLS, answer, begin, call_the_prompt, starts, worker_info
from tests.support.lab import events_of, tool_results
from tests.support.servers import wait_until


def reader(name):
    summary = {"model": {"name": f"{name}-summary"}, "prompt_max_tokens": 1200, "max_tokens": 200}
    context = {"trigger_tokens": 2500, "preserve_recent_turns": 1, "summary": summary}
    return {"id": name, "tools": ["tests.support.toolbox:echo"], "context": context}


class Stalls:
    """Leaves the first request of a turn, of a chunk and of a merge unanswered, each in a run of its own."""

    def __init__(self):
        self.stalled = {}
        self.over = threading.Event()
        self._pages = Counter()

    def __call__(self, request):
        model, text = request["model"], request["messages"][-1]["content"]
        if model in ("chunk", "merge"):
            self._pages[model] += 1
            page = self._pages[model]
            return Call("echo", {"text": f"page {page} ", "times": 400}) if page <= 4 else "Read."
        kind = "turn" if model == "turn" else "merge" if "A summary." in text else "chunk"
        in_place = model == f"{kind}-summary" or (model == "turn" and tool_results(request))
        if in_place and self.stalled.setdefault(kind, request) is request:
            self.over.wait(120)
        return "A summary." if model.endswith("-summary") else call_the_prompt(request)


@pytest.fixture(scope="module")
def killed(make_module_lab):
    """One `kill -9` hits a step of every kind, and a second worker is there to take over."""
    lab = make_module_lab([PLAIN, {"id": "turn", "tools": TOOLS}, reader("chunk"), reader("merge")], lease=2)
    victim = lab.start_worker()
    lab.script(script := Stalls())
    runs = {
        "turn": lab.client.submit("turn", "echo text=kept"),
        "chunk": lab.client.submit("chunk", "Read"),
        "merge": lab.client.submit("merge", "Read"),
        "idempotent": begin(lab, "wait_again gate=go"),
        "other": begin(lab, "wait_for gate=go"),
    }
    wait_until(lambda: len(script.stalled) == 3)
    lab.start_worker()
    victim.kill()
    lab.open_gate("go")
    for run in runs.values():
        run.result(90)
    script.over.set()
    lab.kill_workers()
    return lab, runs, script.stalled


@pytest.mark.parametrize(("kind", "content"), [("turn", "kept"), ("chunk", "Read."), ("merge", "Read.")])
def test_only_the_model_call_in_progress_is_repeated_after_a_kill(killed, kind, content):
    lab, runs, stalled = killed
    run = runs[kind]
    assert answer(run) == content
    requests = [request for request in lab.requests if request["model"].startswith(kind)]
    finished = events_of(run, "model_call") + events_of(run, "summary_call")
    assert len(requests) == len(finished) + 1
    assert requests.count(stalled[kind]) >= 2
    assert [data["reason"] for data in events_of(run, "retry")] == ["The worker stopped renewing its lease"]
    assert len(starts(lab, run)) == run.result().tool_calls
    assert lab.model.rejected == []


def test_idempotent_tool_runs_again_after_a_kill_under_the_same_execution_id(killed):
    lab, runs, _ = killed
    assert answer(runs["idempotent"]) == "go"
    first, second = starts(lab, runs["idempotent"])
    assert (first["attempt"], second["attempt"]) == (1, 2)
    assert first["execution_id"] == second["execution_id"]


def test_other_tool_does_not_run_again_after_a_kill(killed):
    lab, runs, _ = killed
    assert "outcome is unknown" in answer(runs["other"])
    assert len(starts(lab, runs["other"])) == 1


def test_commit_of_a_worker_that_was_paused_past_its_lease_is_refused(make_lab):
    lab = make_lab([PLAIN], lease=2)
    lab.env["CELERIAC_AGENTS"] = str(lab.agents_file)
    sleeper = lab.start_worker(command=celery_command("celeriac_workers", "-P", "threads", "-l", "INFO"))
    late, successor = threading.Event(), threading.Event()
    replies = iter([(late, "Late."), (successor, "In time.")])

    def script(request):
        release, text = next(replies)
        release.wait(120)
        return Reply(text)

    lab.script(script)
    run = lab.client.submit("plain", "Go")
    wait_until(lambda: lab.requests)
    lab.start_worker()
    sleeper.signal(signal.SIGSTOP)
    os.waitpid(sleeper.process.pid, os.WUNTRACED)
    late.set()
    wait_until(lambda: len(lab.requests) == 2)
    wait_until(lambda: worker_info(lab, sleeper) is None)
    # The step is still open, in the other worker's hands, when the sleeper comes back with its reply.
    sleeper.signal(signal.SIGCONT)
    wait_until(lambda: "'released:" in sleeper.log.read_text())
    successor.set()

    assert answer(run) == "In time."
    assert [m.text for m in lab.client.session(run.session_id).transcript()] == ["Go", "In time."]
    assert "".join(data["text"] for data in events_of(run, "text_delta")) == "In time."
    lab.wait_for_workers([sleeper])


@pytest.mark.parametrize("pool", POOLS)
def test_tool_that_hangs_or_exits_gives_an_error_and_costs_no_capacity(make_lab, pool):
    lab = make_lab([{"id": "plain", "tools": TOOLS}], lease=1.5)
    lab.start_worker(pool=pool, concurrency=1)
    calls = [Call("misbehave_briefly", {"how": how}) for how in ("hang", "os._exit")]
    lab.script([*calls, Call("echo", {"text": "fine"})], "Done.")

    # The turn has one permit and the worker one slot, so the last call shows that both came back.
    run, result = lab.run("plain")
    hung, exited, fine = tool_results(lab.requests[1])
    assert "timed out after 0.5 seconds" in hung
    assert "worker died" in exited
    assert (fine, result.content, len(starts(lab, run))) == ("fine", "Done.", 3)
