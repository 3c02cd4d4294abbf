"""What a run counts from turn to turn, and the limits that a tool or a model brings with it."""

import pytest

from celeriac.testing import Call, Failure
from tests.support.lab import events_of, tool_results
from tests.support.servers import wait_until

TOOLS = ["tests.jobs.tools:TOOLS"]
PRICED = {"price": {"input": 1, "output": 1}}
AGENTS = [
    {"id": "plain", "tools": TOOLS, "max_tool_output_chars": 2000},
    {"id": "guarded", "tools": TOOLS, "loop_guard": True},
    {"id": "with-fallback", "model": PRICED, "fallback_models": [{"name": "unpriced"}]},
    {"id": "with-summarizer", "model": PRICED, "context": {"summary": {"model": {"name": "unpriced"}}}},
    {"id": "with-delegate", "model": PRICED, "delegates": ["with-fallback"]},
]
ECHO = Call("echo", {"text": "a"})


@pytest.fixture(scope="module")
def lab(make_module_lab):
    return make_module_lab(AGENTS, "all")


def test_max_tool_calls_counts_across_the_turns_of_a_run(lab):
    lab.script(*[[ECHO, ECHO]] * 3, "Done.")
    run, result = lab.run("plain", limits={"max_tool_calls": 5})

    assert (result.content, result.tool_calls) == ("Done.", 5)
    assert sum(effect["what"] == "start" for effect in lab.effects(run)) == 5
    assert "limit of 5 tool calls" in tool_results(lab.requests[-1])[-1]


def test_tools_own_cap_on_output_goes_before_the_agents(lab):
    lab.script([Call(name, {"text": "a", "times": 1000}) for name in ("echo_short", "echo")], "Done.")
    lab.run("plain")

    short, whole = tool_results(lab.requests[1])
    assert len(short) <= 500
    assert whole == "a" * 1000


def test_async_tool_that_times_out_is_cancelled(lab):
    lab.script(Call("nap", {"seconds": 600}), "Done.")
    run, _ = lab.run("plain")
    assert [effect["what"] for effect in wait_until(lambda: lab.effects(run), timeout=20)] == ["cancelled"]


@pytest.mark.parametrize("agent_id", ["with-fallback", "with-summarizer", "with-delegate"])
def test_cost_budget_needs_the_price_of_every_model_that_the_run_can_reach(lab, agent_id):
    lab.script("Unused.")
    _, result = lab.run(agent_id, limits={"max_cost": 1})

    assert (result.status, lab.requests) == ("failed", [])
    assert "needs the price of openai:unpriced" in result.error


def test_loop_guard_leaves_the_same_call_while_its_result_changes(lab):
    lab.script(*[Call("poll")] * 4, "Done.")
    run, result = lab.run("guarded")
    assert (result.tool_calls, events_of(run, "loop_detected")) == (4, [])


def test_loop_guard_does_not_count_a_retried_turn_as_a_repeat(lab):
    lab.script(ECHO, ECHO, Failure(503), "Done.")
    run, result = lab.run("guarded")
    assert (result.content, events_of(run, "loop_detected")) == ("Done.", [])
