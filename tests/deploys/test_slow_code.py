"""Hooks that hang or dawdle, and calls that outlive their step."""

import pytest

from celeriac.testing import Call
from tests.faults.common import answer, begin, call_the_prompt, starts
from tests.support.lab import events_of
from tests.support.servers import wait_until
from tests.support.toolbox import most_at_once

TOOLS = ["tests.deploys.tools:SLOW"]
AGENTS = [
    {"id": "plain", "tools": TOOLS, "limits": {"max_parallel_tools": 3}},
    {"id": "hanging", "tools": TOOLS, "hooks": ["tests.deploys.tools:hang_once"]},
    {"id": "dawdling", "tools": TOOLS, "hooks": ["tests.deploys.tools:dawdle"]},
]


@pytest.fixture(scope="module")
def lab(make_module_lab):
    return make_module_lab(AGENTS, "all")


def heard(lab, run):
    return [effect for effect in lab.effects(run) if effect["what"] == "hook"]


def test_hung_hooks_hold_up_no_run_and_no_other_hook_and_are_logged(lab):
    lab.script(call_the_prompt)
    # More than a worker has threads for one agent's hooks.
    hung = [lab.client.submit("hanging", "checked_slowly text=a") for _ in range(70)]
    assert {answer(run) for run in hung} == {"a"}
    other = lab.client.submit("dawdling", "alone text=b")

    wait_until(lambda: any(effect["type"] == "run_finished" for effect in heard(lab, other)), 30)
    wait_until(lambda: f"on run_started of run {hung[0].id} has not returned" in lab.logs())


def test_run_ends_before_its_slow_hooks_which_get_every_event_in_order(lab):
    lab.script(Call("alone", {"text": "a"}), Call("alone", {"text": "b"}), "Done.")
    run, _ = lab.run("dawdling")
    events = list(run.events())
    wait_until(lambda: len(heard(lab, run)) == len(events))

    assert [effect["id"] for effect in heard(lab, run)] == [event.id for event in events]
    assert heard(lab, run)[-2]["time"] > run.info().finished_at


def test_call_that_is_cancelled_between_its_claim_and_its_start_does_not_start(lab):
    lab.script(call_the_prompt)
    run = lab.client.submit("plain", "checked_slowly text=slow")
    wait_until(lambda: events_of(run, "tool_call"))
    assert run.cancel()

    assert answer(lab.client.submit("plain", "checked_slowly text=slow")) == "slow"
    assert starts(lab, run) == []


def test_call_that_outlives_its_time_out_keeps_its_permit(lab):
    lab.script([Call("overrun", {"text": "a", "seconds": 0.8})] * 3, "Done.")
    run, _ = lab.run("plain")
    wait_until(lambda: len(lab.effects(run)) == 6)

    assert [call["phase"] for call in events_of(run, "tool_call")].count("error") == 3
    assert most_at_once(lab.effects(run)) == 1


def test_call_that_outlives_its_cancelled_run_keeps_its_permit(lab):
    lab.script(call_the_prompt)
    first = begin(lab, "alone text=a seconds=2")
    second = lab.client.submit("plain", "alone text=b")
    first.cancel()

    assert answer(second) == "b"
    [ended] = [effect for effect in lab.effects(first) if effect["what"] == "end"]
    assert ended["time"] <= starts(lab, second)[0]["time"]
