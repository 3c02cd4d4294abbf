"""Cancelling, steering, approvals, budgets and limits, on two real worker processes."""

import threading
import time

import pytest

from celeriac import NotFoundError, StateError, Usage
from celeriac.testing import Call, Reply
from tests.support.lab import events_of, tool_results
from tests.support.servers import RedisServer, wait_until
from tests.support.toolbox import most_at_once

TOOLS = ["tests.support.toolbox:TOOLS"]
PRICED = {"price": {"input": 1000, "output": 2000}}
AGENTS = [
    {"id": "plain", "tools": TOOLS, "limits": {"max_parallel_tools": 2}},
    {"id": "wide", "tools": TOOLS, "limits": {"max_parallel_tools": 8}},
    {"id": "frugal", "tools": TOOLS, "limits": {"max_total_tokens": 250}},
    {"id": "priced", "tools": TOOLS, "model": PRICED, "limits": {"max_cost": 0.3}},
    {"id": "hasty", "tools": TOOLS, "limits": {"timeout_seconds": 1}},
    {"id": "guarded", "tools": TOOLS, "loop_guard": True},
    {"id": "narrow", "model": {"max_concurrency": 2}},
    {"id": "rationed", "model": {"requests_per_minute": 3}},
]


@pytest.fixture(scope="module")
def lab(make_module_lab):
    return make_module_lab(AGENTS, "all", "all")


def noted(lab, run, what):
    return [effect["text"] for effect in lab.effects(run) if effect["what"] == what]


def test_cancel_in_a_batch_keeps_finished_results_and_leaves_a_working_session(lab):
    waits = [Call("wait_for", {"gate": f"never{n}"}) for n in range(3)]
    lab.script([Call("echo", {"text": "kept"}), *waits], "Still here.")
    run = lab.client.submit("plain", "Go")
    wait_until(lambda: len(noted(lab, run, "start")) == 3)

    assert run.cancel() is True
    assert run.cancel() is False
    assert run.result(0).status == "cancelled"
    wait_until(lambda: len(noted(lab, run, "cancelled")) == 2)
    assert lab.client.chat("plain", run.session_id, "Hello?").content == "Still here."
    kept, *running, held = tool_results(lab.requests[1])
    assert kept == "kept"
    assert ["outcome is unknown" in text for text in running] == [True, True]
    assert "did not run" in held
    assert "never2" not in noted(lab, run, "start")


def test_cancel_stops_a_stream_and_frees_its_worker(lab):
    lab.script(Reply("word " * 200, chunk_delay=0.5))
    run = lab.client.submit("plain", "Go")
    wait_until(lambda: events_of(run, "text_delta"))
    run.cancel()

    assert [event.type for event in run.events()][-2:] == ["text_reset", "run_finished"]
    assert [m.role for m in lab.client.session(run.session_id).transcript()] == ["user"]
    # The stream would go on for 100 seconds.
    wait_until(lambda: not any(worker.active for worker in lab.client.overview().workers), timeout=30)


def test_steering_adds_a_message_before_the_next_model_call(lab):
    lab.script(Call("wait_for", {"gate": "steer"}), "Turned left.")
    run = lab.client.submit("plain", "Go")
    wait_until(lambda: lab.effects(run))
    run.steer("Turn left")
    lab.open_gate("steer")

    assert run.result(60).content == "Turned left."
    assert [m["content"] for m in lab.requests[1]["messages"][-2:]] == ["steer", "Turn left"]
    assert events_of(run, "steered") == [{"text": "Turn left"}]
    with pytest.raises(StateError, match="has ended"):
        run.steer("Too late")


def test_steering_during_the_final_reply_earns_another_turn(lab):
    steered = threading.Event()
    lab.script(lambda request: steered.wait(60) and f"Heard: {request['messages'][-1]['content']}")
    run = lab.client.submit("plain", "Go")
    wait_until(lambda: lab.requests)
    run.steer("Wait")
    steered.set()
    assert run.result(60).content == "Heard: Wait"


def test_parallel_calls_that_need_approval_are_decided_one_by_one(lab):
    lab.script([Call("echo_approved", {"text": text}) for text in "abc"], "Done.")
    run = lab.client.submit("plain", "Go")
    a, b, c = wait_until(run.pending_approvals)

    assert (run.status(), run.info().waiting_for, lab.effects(run)) == ("waiting", "approval", [])
    assert (b.name, b.args, b.run_id) == ("echo_approved", {"text": "b"}, run.id)
    run.approve(c.execution_id)
    with pytest.raises(NotFoundError):
        run.approve(c.execution_id)
    run.deny(b.execution_id, "Too risky")
    wait_until(lambda: noted(lab, run, "end") and run.status() == "waiting")
    assert run.pending_approvals() == [a]
    run.approve(a.execution_id)

    assert run.result(60).content == "Done."
    assert noted(lab, run, "start") == ["c", "a"]
    first, denied, third = tool_results(lab.requests[1])
    assert (first, third) == ("a", "c")
    assert "denied" in denied
    assert "Too risky" in denied
    assert [data["args"]["text"] for data in events_of(run, "approval_requested")] == ["a", "b", "c"]
    assert [data["approved"] for data in events_of(run, "approval_decided")] == [True, False, True]


def test_approval_survives_a_restart_of_redis_and_of_every_worker(make_lab, tmp_path):
    with RedisServer(tmp_path, durable=True) as server:
        lab = make_lab(AGENTS[:1], "all", url=server.url)
        lab.script(Call("echo_approved", {"text": "a"}), "Done.")
        run = lab.client.submit("plain", "Go")
        [approval] = wait_until(run.pending_approvals)
        lab.kill_workers()
        server.kill()
        server.start()

        assert run.pending_approvals() == [approval]
        run.approve(approval.execution_id)
        lab.start_worker()
        assert run.result(60).content == "Done."
        assert noted(lab, run, "start") == ["a"]


def spend(request):
    return Reply(calls=[Call("echo", {"text": "a"})], usage=Usage(90, 10))


def test_token_budget_ends_the_run_before_the_next_model_call(lab):
    lab.script(spend)
    _, result = lab.run("frugal")
    assert (result.status, result.usage.total_tokens, len(lab.requests)) == ("failed", 300, 3)
    assert result.error == "Used 300 tokens; limits.max_total_tokens is 250"


def test_budgets_hold_where_the_server_reports_no_usage(lab):
    lab.script(lambda _: Reply(calls=[Call("echo", {"text": "a"})], usage={}))
    run, result = lab.run("frugal")
    estimates = [call["estimated_tokens"] for call in events_of(run, "model_call")]
    assert result.error.endswith("limits.max_total_tokens is 250")
    assert result.usage.input_tokens == sum(estimates) and result.usage.output_tokens > 0

    assert lab.run("priced")[1].error.endswith("limits.max_cost is 0.3")


def test_cost_budget_ends_the_run_before_the_next_model_call(lab):
    lab.script(spend)
    _, result = lab.run("priced")
    assert (result.status, result.usage.cost) == ("failed", pytest.approx(0.33))
    assert result.error == "Spent $0.33; limits.max_cost is 0.3"


def test_cost_budget_on_a_model_with_no_price_is_an_error(lab):
    lab.script("Unused.")
    _, result = lab.run("plain", limits={"max_cost": 1})
    assert (result.status, lab.requests) == ("failed", [])
    assert "needs the price of openai:plain" in result.error


def test_time_limit_ends_a_run_that_waits_and_a_retry_gets_new_time(lab):
    lab.script(Call("echo_approved", {"text": "a"}), "Done.")
    run, result = lab.run("hasty")
    assert (result.status, result.error) == ("failed", "Ran out of time: limits.timeout_seconds is 1")
    assert run.pending_approvals() == []
    run.retry()
    assert run.result(60).content == "Done."


def test_tool_concurrency_holds_across_runs_and_workers(lab):
    calls = [Call("echo_two_at_once", {"text": "a", "seconds": 0.1})] * 4
    lab.script(lambda request: "Done." if tool_results(request) else calls)
    runs = [lab.client.submit("wide", "Go") for _ in range(4)]

    assert [run.result(60).tool_calls for run in runs] == [4] * 4
    ids = {run.id for run in runs}
    assert most_at_once(effect for effect in lab.effects() if effect["run"] in ids) == 2


def test_model_concurrency_holds_across_runs_and_workers(lab):
    calls, release = [], threading.Event()

    def answer(request):
        calls.append({"what": "start"})
        release.wait(60)
        time.sleep(0.02)
        calls.append({"what": "end"})
        return "Done."

    lab.script(answer)
    runs = [lab.client.submit("narrow", "Go") for _ in range(8)]
    wait_until(lambda: len(calls) == 2 and sum(run.info().waiting_for == "limit" for run in runs) == 6)
    release.set()
    assert [run.result(60).content for run in runs] == ["Done."] * 8
    assert most_at_once(calls) == 2


def test_requests_past_the_models_rate_wait(lab):
    lab.script(lambda request: "Done.")
    runs = [lab.client.submit("rationed", "Go") for _ in range(5)]
    wait_until(lambda: sorted(run.status() for run in runs) == ["completed"] * 3 + ["waiting"] * 2)
    assert len(lab.requests) == 3
    assert sum(run.cancel() for run in runs) == 2


def test_loop_guard_warns_and_then_finalizes(lab):
    lab.script(
        lambda request: "Stuck." if request.get("tool_choice") == "none" else Call("echo", {"text": "a"})
    )
    run, result = lab.run("guarded")

    assert (result.content, result.tool_calls) == ("Stuck.", 4)
    assert "same tool calls 3 turns running" in lab.requests[3]["messages"][-1]["content"]
    assert [data["action"] for data in events_of(run, "loop_detected")] == ["warn", "finalize"]


def test_loop_guard_leaves_calls_whose_results_change(lab):
    lab.script(*[Call("echo", {"text": text}) for text in "aabaab"], "Done.")
    run, result = lab.run("guarded")
    assert (result.tool_calls, events_of(run, "loop_detected")) == (6, [])
