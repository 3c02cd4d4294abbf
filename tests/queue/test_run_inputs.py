"""What a run carries beside its prompt, and what it leaves to others: on_finish, Deferred, edited approvals."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from celeriac import InputError, NotFoundError
from celeriac.testing import Call, Failure
from celeriac_workers.monitoring.metrics import OverviewCollector
from tests.faults.common import answer, call_the_prompt, starts
from tests.support.lab import events_of, tool_results
from tests.support.servers import wait_until

TOOLS = ["tests.queue.tools:TOOLS"]
AGENTS = [
    {"id": "plain", "instructions": "Be kind.", "tools": TOOLS},
    {"id": "boss", "delegates": ["plain"]},
    {"id": "told", "tools": TOOLS, "on_finish": "tests.queue.tools:finished"},
    {"id": "flaky", "on_finish": "tests.queue.tools:finished_at_the_third_try"},
]


@pytest.fixture(scope="module")
def lab(make_module_lab):
    lab = make_module_lab(AGENTS)
    lab.early = lab.client.submit("told", "Go")
    lab.early.cancel()
    lab.start_worker(concurrency=1)
    return lab


def delegating(prompt):
    def script(request):
        if request["model"] == "boss" and not tool_results(request):
            return Call("delegate_to_agent", {"target_agent": "plain", "prompt": prompt})
        return call_the_prompt(request)

    return script


def results_given(lab, run, count=1):
    def given():
        found = [effect["result"] for effect in lab.effects(run) if effect["what"] == "finished"]
        return found if len(found) >= count else None

    return wait_until(given)


def test_tool_of_a_delegated_run_gets_deps_and_metadata_exactly(lab):
    deps = {"tenant": "ü\ud800", "id": 2**80, "empty": [], "none": {}, "share": 0.1 + 0.2}
    lab.script(delegating("whoami"))
    run, result = lab.run("boss", deps=deps, metadata={"order": "7"})

    child, parent = lab.client.runs(metadata={"order": "7"})
    [effect] = starts(lab, child)
    assert (effect["deps"], effect["metadata"]) == (deps, {"order": "7"})
    assert (parent.id, parent.metadata, result.metadata) == (run.id, {"order": "7"}, {"order": "7"})


def test_instructions_follow_the_agents_for_that_run_only_and_count_toward_its_size(lab):
    lab.script(lambda _: "Done.")
    first, _ = lab.run("plain", session_id="told once", instructions="In French. " * 400)
    lab.run("plain", session_id="told once")

    assert [r["messages"][0]["content"] for r in lab.requests] == [
        "Be kind.\n\n" + "In French. " * 400,
        "Be kind.",
    ]
    [call] = events_of(first, "model_call")
    assert call["estimated_tokens"] >= call["usage"]["input_tokens"] * 0.9


def test_priority_and_fairness_decide_who_gets_the_only_slot(lab):
    lab.script(
        lambda request: call_the_prompt(request) if "gate" in request["messages"][1]["content"] else "Done."
    )
    blocker = lab.client.submit("plain", "wait_for gate=slot")
    wait_until(lambda: starts(lab, blocker))
    options = {
        "a1": {},
        "a2": {},
        "b1": {"fairness_key": "b"},
        "low": {"priority": -1},
        "high": {"priority": 1},
    }
    runs = [lab.client.submit("plain", name, **each) for name, each in options.items()]
    depths = next(
        each for each in OverviewCollector(lab.client).collect() if each.name == "celeriac_queue_depth"
    )
    assert lab.client.overview().queues[0].depth == depths.samples[0].value == 5
    lab.open_gate("slot")

    assert {answer(run) for run in runs} == {"Done."}
    assert [request["messages"][1]["content"] for request in lab.requests[2:]] == [
        "high",
        "a1",
        "b1",
        "a2",
        "low",
    ]


def test_run_starts_no_sooner_than_its_countdown_or_eta(lab):
    lab.script(lambda _: "Done.")
    soon = datetime.now(UTC) + timedelta(seconds=1)
    runs = [
        lab.client.submit("plain", "Go", **each) for each in ({"countdown": 1}, {"eta": soon.isoformat()})
    ]
    never = lab.client.submit("plain", "Go", countdown=timedelta(days=1))

    assert [answer(run) for run in runs] == ["Done."] * 2
    assert min(run.info().started_at for run in runs) >= soon.timestamp() - 0.001
    assert never.status() == "queued"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"deps": ["hunter2"]}, "deps must be a JSON object"),
        ({"deps": {"hunter2": Decimal(1)}}, "deps holds a Decimal"),
        ({"deps": {"a": {1: "hunter2"}}}, "key that is not a string"),
        ({"metadata": {"n": 1}}, "must be a string, not int"),
        ({"metadata": {str(n): "" for n in range(17)}}, "the limit is 16"),
        ({"priority": 1.5}, "whole number"),
        ({"countdown": float("nan")}, "number of seconds"),
        ({"countdown": 1, "eta": "2030-01-01"}, "not both"),
        ({"eta": "tomorrow"}, "ISO 8601"),
        ({"fairness_key": ""}, "fairness key"),
    ],
)
def test_bad_argument_is_refused_by_its_cause(lab, options, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        lab.client.submit("plain", "Go", **options)
    assert "hunter2" not in str(refusal.value)


def test_on_finish_gets_each_ending_whatever_its_status(lab):
    lab.script(Failure(400, "No"), "Done.", Call("echo_approved", {"text": "a"}))
    run, _ = lab.run("told", metadata={"a": "b"})
    results_given(lab, run)
    run.retry()
    failed, completed = results_given(lab, run, 2)
    deleted = lab.client.submit("told", "Go")
    wait_until(deleted.pending_approvals)
    lab.client.session(deleted.session_id).delete()

    assert (failed["status"], completed["content"], completed["metadata"]) == ("failed", "Done.", {"a": "b"})
    assert [results_given(lab, each)[0]["status"] for each in (deleted, lab.early)] == ["cancelled"] * 2


def test_on_finish_that_raises_is_tried_again(lab):
    lab.script("Done.")
    run, _ = lab.run("flaky")
    assert results_given(lab, run)[0]["content"] == "Done."
    assert "The webhook is down" in lab.logs()


def test_deferred_calls_hold_no_worker_and_are_answered_once(lab):
    lab.script([Call("ask"), Call("ask")], "Meanwhile.", "Done.")
    run = lab.client.submit("plain", "Go")
    wait_until(lambda: len(run.pending_calls()) == 2)
    first, second = run.pending_calls()
    assert (run.info().waiting_for, first.name, lab.run("plain")[1].content) == (
        "result",
        "ask",
        "Meanwhile.",
    )

    run.resolve(second.execution_id, error="Nobody is in")
    run.resolve(first.execution_id, {"yes": True})
    with pytest.raises(NotFoundError):
        run.resolve(first.execution_id, "Again")
    assert answer(run) == "Done."
    assert tool_results(lab.requests[-1]) == ['{"yes":true}', "Error: Nobody is in"]
    assert len(starts(lab, run)) == len(events_of(run, "call_deferred")) == 2


def test_answer_that_comes_before_the_tool_has_returned_counts(lab):
    lab.script(call_the_prompt)
    assert lab.run("plain", "ask early=Quick")[1].content == "Quick"


def test_deferred_call_that_times_out_gives_an_error_result(lab):
    lab.script(call_the_prompt)
    assert "did not come in time" in lab.run("plain", "ask seconds=0.2")[1].content


def test_parent_resolves_the_call_of_a_delegated_run(lab):
    lab.script(delegating("ask"))
    run = lab.client.submit("boss", "Go")
    run.resolve(wait_until(run.pending_calls)[0].execution_id, "From above")
    assert answer(run) == "From above"


@pytest.mark.parametrize(
    ("args", "outcome"), [({"text": "less"}, "less"), ({"txt": "a"}, "Error: Invalid arguments")]
)
def test_call_is_approved_with_other_arguments_and_the_model_is_told(lab, args, outcome):
    lab.script(call_the_prompt)
    run = lab.client.submit("plain", "echo_approved text=more")
    run.approve(wait_until(run.pending_approvals)[0].execution_id, args)

    told, result = answer(run).split("\n")
    assert "approved with other arguments" in told
    assert result.startswith(outcome)
    assert [data["args"] for data in events_of(run, "tool_call") + events_of(run, "approval_decided")] == [
        args
    ] * 3
