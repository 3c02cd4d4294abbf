"""Workers whose agents files differ, as they do halfway through a deploy."""

import time

import pytest

from celeriac import InputError
from celeriac.testing import Call
from tests.faults.common import answer, call_the_prompt, starts
from tests.support.lab import events_of, tool_results
from tests.support.servers import wait_until
from tests.support.toolbox import most_at_once

OLD = {"id": "shop", "tools": ["tests.deploys.tools:LAX"], "limits": {"max_parallel_tools": 4}}
NEW = {**OLD, "tools": ["tests.deploys.tools:STRICT"]}
HOOKED = {"id": "hooked", "hooks": ["tests.support.toolbox:record_event"]}


@pytest.fixture(scope="module")
def half_deployed(make_module_lab):
    """Only the tools worker has the new file."""
    lab = make_module_lab([OLD], "turns", lease=2)
    lab.deploy([NEW])
    lab.start_worker("tools")
    return lab


@pytest.mark.parametrize("name", ["new_refund", "refund"])
def test_call_needs_approval_and_runs_once_if_either_file_says_so(half_deployed, name):
    lab = half_deployed
    lab.script(call_the_prompt)
    run = lab.client.submit("shop", f"{name} gate=never")
    [call] = wait_until(run.pending_approvals)
    assert (run.info().waiting_for, starts(lab, run)) == ("approval", [])

    run.approve(call.execution_id)
    wait_until(lambda: starts(lab, run))
    lab.workers[-1].kill()
    lab.start_worker("tools")
    assert "outcome is unknown" in answer(run)
    assert len(starts(lab, run)) == len(events_of(run, "approval_requested")) == 1


def test_call_that_is_parked_late_gives_its_permit_to_the_next(half_deployed):
    lab = half_deployed
    lab.script([Call("refund", {"gate": "never"}), Call("new_echo", {"text": "next"})], "Done.")
    run = lab.client.submit("shop", "Go", limits={"max_parallel_tools": 1})
    wait_until(lambda: starts(lab, run))
    run.deny(wait_until(run.pending_approvals)[0].execution_id)

    assert answer(run) == "Done."
    assert [effect["text"] for effect in starts(lab, run)] == ["next"]


def test_concurrency_limit_of_either_file_holds(half_deployed):
    lab = half_deployed
    lab.script([Call("narrow", {"text": "a", "seconds": 0.2})] * 4, "Done.")
    run, _ = lab.run("shop")

    assert tool_results(lab.requests[-1]) == ["a"] * 4
    assert most_at_once(lab.effects(run)) == 1


def test_later_turn_under_a_laxer_file_keeps_the_runs_limits(make_lab):
    lab = make_lab([{**NEW, "limits": {"max_tool_calls": 2, "max_total_tokens": 1000}}], "all")
    lab.script(Call("refund", {"gate": "open"}), [Call("narrow", {"text": "a"})] * 3, "Done.")
    lab.open_gate("open")
    run = lab.client.submit("shop", "Go")
    [call] = wait_until(run.pending_approvals)
    lab.kill_workers()
    lab.deploy([OLD])
    lab.start_worker()
    run.approve(call.execution_id)

    assert (answer(run), run.info().tool_calls) == ("Done.", 2)


def test_new_tool_delegate_and_hooks_are_left_to_a_worker_that_has_them(make_lab):
    lab = make_lab([{**OLD, "delegates": ["other"]}, {"id": "other"}], "tools", lease=2)
    lab.deploy([{**NEW, "delegates": ["other", "hooked"], "hooks": HOOKED["hooks"]}, {"id": "other"}, HOOKED])
    lab.start_worker("turns")
    calls = [
        Call("new_echo", {"text": "a"}),
        Call("delegate_to_agent", {"target_agent": "hooked", "prompt": "b"}),
    ]
    lab.script(lambda r: "b" if r["model"] == "hooked" else " ".join(tool_results(r)) or calls)
    run = lab.client.submit("shop", "Go")
    wait_until(lambda: run.info().waiting_for == "worker")

    lab.start_worker("tools")
    assert answer(run) == "a b"
    assert events_of(run, "retry") == []
    heard = lambda: [effect["id"] for effect in lab.effects(run) if effect["what"] == "hook"]  # noqa: E731
    wait_until(lambda: heard() == [event.id for event in run.events()])


def test_runs_wait_calmly_while_the_only_worker_with_their_agent_restarts(make_lab):
    lab = make_lab([OLD], "all", lease=2)
    lab.deploy([OLD, {**NEW, "id": "new"}])
    only = lab.start_worker()
    lab.script(Call("new_refund", {"gate": "never"}))
    under_way = lab.client.submit("new", "Go")
    [call] = wait_until(under_way.pending_approvals)
    only.process.terminate()
    only.process.wait()
    lab.script(lambda _: "Done.")
    under_way.deny(call.execution_id)
    runs = [lab.client.submit("new", "Go") for _ in range(5)]
    with pytest.raises(InputError, match="Unknown agent 'never'"):
        lab.client.submit("never", "Go")

    assert {(run.info().waiting_for, run.info().started_at) for run in runs} == {("worker", None)}
    wait_until(
        lambda: (
            (info := under_way.info()).waiting_for == "worker" and (info.retry_at or 0) - time.time() > 0.7
        )
    )
    lab.start_worker()
    assert [answer(run) for run in [under_way, *runs]] == ["Done."] * 6
