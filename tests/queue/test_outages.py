"""A provider that is down is waited for, by all runs together."""

import threading

import pytest

from celeriac.testing import Failure, Reply
from tests.faults.common import answer
from tests.support.lab import events_of
from tests.support.servers import free_port, wait_until

PATIENT = {"max_retries": 1, "retry_seconds": 600}
SUMMARIZED = {
    "trigger_tokens": 300,
    "preserve_recent_turns": 0,
    "summary": {"model": {"name": "small", **PATIENT}},
}
AGENTS = [
    {"id": "patient", "model": PATIENT},
    {"id": "brief", "model": {"max_retries": 0, "retry_seconds": 1.5}},
    {"id": "counted", "model": {"max_retries": 1}},
    {
        "id": "backed",
        "model": {**PATIENT, "max_retries": 0},
        "fallback_models": [{"name": "spare", "max_retries": 0}],
    },
    {"id": "misspelt", "model": {**PATIENT, "base_url": f"http://127.0.0.1:{free_port()}/v1"}},
    {"id": "summarized", "context": SUMMARIZED},
    {"id": "metered", "model": {"tokens_per_minute": 1000}},
]
DOWN = Failure(503, "Down")


@pytest.fixture(scope="module")
def lab(make_module_lab):
    lab = make_module_lab(AGENTS)
    lab.start_worker(concurrency=8)
    return lab


def test_all_runs_wait_while_the_provider_gets_a_trickle_and_then_complete(lab):
    is_up = threading.Event()
    lab.script(lambda request: "Done." if is_up.is_set() or request["model"] != "patient" else DOWN)
    runs = [lab.client.submit("patient", "Go") for _ in range(52)]
    wait_until(
        lambda: sum(len(events_of(run, "retry")) for run in runs[:12]) >= 5 and runs[0].info().retry_at
    )
    wait_until(lambda: not any(worker.active for worker in lab.client.overview().workers))
    first = len(lab.requests)
    wait_until(lambda: len(lab.requests) >= first + 2)

    assert lab.run("counted")[1].content == "Done."
    assert len(lab.requests) < 26
    assert {run.status() for run in runs} <= {"waiting", "queued", "running"}
    is_up.set()
    assert {answer(run) for run in runs} == {"Done."}


def test_one_request_that_always_fails_holds_up_no_other(lab):
    lab.script(lambda request: DOWN if request["messages"][-1]["content"] == "Poison" else "Done.")
    poisoned = lab.client.submit("patient", "Poison")
    wait_until(lambda: len(events_of(poisoned, "retry")) >= 3)
    run, result = lab.run("patient")

    assert (result.content, events_of(run, "retry")) == ("Done.", [])
    assert poisoned.cancel()


def test_run_fails_once_its_retry_seconds_are_over(lab):
    lab.script(lambda _: DOWN)
    runs = [lab.client.submit("brief", "Go") for _ in range(7)]
    for run in runs:
        assert "still failed after 1.5 seconds" in run.result(60).error
        assert run.info().finished_at - run.info().created_at >= 1.5


def test_model_that_sets_only_max_retries_fails_after_those(lab):
    lab.script(lambda _: DOWN)
    assert "failed 2 times in a row" in lab.run("counted")[1].error


def test_server_that_was_never_reached_and_a_useless_reply_are_not_waited_for(lab):
    lab.script(lambda _: "")
    assert "cannot connect" in lab.run("misspelt")[1].error
    assert "was empty" in lab.run("patient")[1].error


@pytest.mark.parametrize("first_back", ["backed", "spare"])
def test_run_goes_on_with_whichever_of_its_models_comes_back(lab, first_back):
    lab.script(lambda request: "Done." if len(lab.requests) > 2 and request["model"] == first_back else DOWN)
    run, result = lab.run("backed")
    assert (result.content, events_of(run, "model_call")[0]["model"]) == ("Done.", f"openai:{first_back}")


def test_summary_waits_for_its_model_too(lab):
    lab.script(
        lambda r: "Done." if r["model"] != "small" else "A summary." if len(lab.requests) > 3 else DOWN
    )
    history = [{"role": role, "content": "word " * 200} for role in ("user", "assistant")]
    run, _ = lab.run("summarized", history=history)
    assert lab.client.session(run.session_id).summaries() == ["A summary."]


def test_request_waits_while_the_minutes_tokens_are_used_up(lab):
    lab.script(lambda _: Reply("Done.", usage={"prompt_tokens": 400, "completion_tokens": 50}))
    assert [lab.run("metered")[1].content for _ in range(2)] == ["Done."] * 2
    third = lab.client.submit("metered", "Go")
    wait_until(lambda: third.info().waiting_for == "limit")
    assert len(lab.requests) == 2
