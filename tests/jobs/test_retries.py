"""What is tried again, how often, and after how long: turns, tools, summaries and MCP servers."""

import itertools
import sys
import time

import pytest

from celeriac.testing import Call, Failure
from celeriac_tasks.policies.retries import backoff
from tests.context.driver import words
from tests.support.lab import events_of, tool_results
from tests.support.servers import wait_until

# Past the trigger, and short enough for one call to the summary model.
HISTORY = [{"role": ("user", "assistant")[n % 2], "content": words(300)} for n in range(14)]


def summarizing(id_, max_retries):
    model = {"name": "summarizer", "max_retries": max_retries}
    return {"id": id_, "context": {"trigger_tokens": 3000, "summary": {"model": model, "max_tokens": 300}}}


AGENTS = [
    {"id": "plain", "tools": ["tests.jobs.tools:TOOLS"]},
    {"id": "first", "model": {"max_retries": 1}, "fallback_models": [{"name": "second", "max_retries": 1}]},
    {"id": "stranded", "mcp_servers": [{"name": "gone", "command": sys.executable, "args": ["-c", ""]}]},
    summarizing("patient", 5),
    summarizing("impatient", 1),
]


@pytest.fixture(scope="module")
def lab(make_module_lab):
    return make_module_lab(AGENTS, "all")


def summarize(lab, agent_id, summaries):
    """Submit a run that needs a summary first. The summary model gives `summaries`."""
    summaries = iter(summaries)
    lab.script(lambda request: next(summaries) if request["model"] == "summarizer" else "Done.")
    return lab.client.submit(agent_id, "Go", history=HISTORY)


def assert_waits_double(run):
    """Ends the run, which would go on failing."""
    wait_until(lambda: len(events_of(run, "retry")) >= 3)
    run.cancel()
    first, second, third, *_ = (retry["delay_ms"] for retry in events_of(run, "retry"))
    assert 250 <= first <= 500 <= second <= 1000 <= third <= 2000


@pytest.mark.parametrize(("failures", "most"), [(0, 0.5), (1, 1), (6, 32), (7, 60), (10_000, 60)])
def test_back_off_doubles_up_to_a_minute_with_jitter(failures, most):
    waits = {backoff(failures) for _ in range(20)}
    assert most / 2 <= min(waits) < max(waits) <= most


@pytest.mark.parametrize(("asked", "least"), [(30, 30), (10**12, 7 * 24 * 3600)])
def test_retry_after_is_waited_in_full_up_to_a_week(asked, least):
    assert least <= backoff(0, asked) <= least + 1


def test_failing_model_is_asked_less_and_less_often(lab):
    lab.script(lambda _: Failure(503))
    assert_waits_double(lab.client.submit("plain", "Go"))


def test_failing_tool_is_called_less_and_less_often(lab):
    lab.script(Call("flaky", {"how": "raise"}))
    assert_waits_double(lab.client.submit("plain", "Go"))


def test_failing_summary_model_is_asked_less_and_less_often(lab):
    assert_waits_double(summarize(lab, "patient", itertools.repeat(Failure(429))))


def test_mcp_server_that_does_not_start_is_tried_less_and_less_often(lab):
    assert_waits_double(lab.client.submit("stranded", "Go"))


@pytest.mark.parametrize(("name", "retries"), [("slow_write", 0), ("slow_read", 1)])
def test_call_that_times_out_is_retried_only_if_it_is_idempotent(lab, name, retries):
    lab.script(Call(name, {"seconds": 60}), "Done.")
    run, _ = lab.run("plain")

    [told] = tool_results(lab.requests[1])
    assert len(events_of(run, "retry")) == retries
    assert "timed out" in told
    assert ("outcome is unknown" in told) == (not retries)


def test_tool_that_keeps_raising_runs_once_more_for_each_retry(lab):
    lab.script(Call("flaky_once", {"how": "raise"}), "Done.")
    run, _ = lab.run("plain")

    assert [effect["attempt"] for effect in lab.effects(run)] == [1, 2]
    assert "no such row" in tool_results(lab.requests[1])[0]


def test_tool_error_is_not_retried(lab):
    lab.script(Call("flaky", {"how": "refuse"}), "Done.")
    run, _ = lab.run("plain")
    assert len(lab.effects(run)) == 1


def test_fallback_model_has_retries_of_its_own(lab):
    lab.script(*[Failure(500)] * 3, "Done.")
    assert lab.run("first")[1].content == "Done."
    assert [request["model"] for request in lab.requests] == ["first", "first", "second", "second"]


def test_summary_is_retried_after_a_server_error(lab):
    run = summarize(lab, "patient", [Failure(500), "Things happened."])

    assert run.result(60).content == "Done."
    assert [data["summary"] for data in events_of(run, "summarization")] == ["Things happened."]


@pytest.mark.parametrize(("status", "requests"), [(500, 2), (404, 1)])
def test_run_goes_on_without_a_summary_that_retries_do_not_bring(lab, status, requests):
    run = summarize(lab, "impatient", itertools.repeat(Failure(status)))

    assert run.result(60).content == "Done."
    assert [request["model"] for request in lab.requests] == ["summarizer"] * requests + ["impatient"]


def test_summary_waits_as_long_as_the_provider_asks(lab):
    run = summarize(lab, "patient", [Failure(429, headers={"Retry-After": "3600"}), "Too early."])
    wait_until(lambda: events_of(run, "retry"))

    assert run.info().retry_at == pytest.approx(time.time() + 3600, abs=60)
    assert run.cancel()
