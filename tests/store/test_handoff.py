"""A commit that claims the run's next step."""

import json
import re

from celeriac import Usage
from tests.store.driver import LEASE, NAMESPACE, answer, release, result
from tests.store.world import relayed


def test_a_run_goes_from_step_to_step_with_no_message(store):
    run, turn = store.start()
    store.do(release(store.bid(turn), ["a"]))
    [call] = store.won(turn)
    store.do(result(store.bid(call), "found"))
    [last] = store.won(call)
    assert [message.text for message in last.view.messages] == ["Go", "", "found"]
    assert (store.pop("tools"), store.pop("turns")) == (None, None)
    assert json.loads(call.successors[0].message)["headers"]["task"] == "celeriac.turn"
    store.do(answer(last))
    phases = [event.data["phase"] for event in run.events() if event.type == "tool_call"]
    assert (run.status(), phases) == ("completed", ["start", "success"])


def test_as_many_calls_are_kept_as_the_worker_has_slots_for_even_if_the_commit_is_sent_twice(store):
    _, turn = store.start()
    store.do(relayed(release(store.bid(turn, slots=2), list("abcd"), permits=3), [], between=lambda: None))
    first, second = store.won(turn)
    assert [step.label for step in (first, second, store.take("tools"))] == list("abc")
    assert (first.token != second.token, store.take("tools")) == (True, None)


def test_the_token_of_each_claimed_call_can_be_the_id_of_a_span(store):
    _, turn = store.start()
    store.do(release(store.bid(turn, spare=50, slots=20), ["a"] * 20, permits=20))
    assert len({step.token for step in store.won(turn) if re.fullmatch("[0-9a-f]{16}", step.token)}) == 20


def test_a_step_of_another_queue_is_published(store):
    _, turn = store.start()
    store.do(release(store.bid(turn, queues=("turns",)), ["a"]))
    assert not turn.successors
    assert store.take("tools").label == "a"


def test_no_step_passes_more_waiting_steps_than_the_worker_has_slots_for(store):
    turns = [store.start()[1] for _ in range(2)]
    for _ in range(2):
        store.client.submit("agent", "Go")
    store.do(release(store.bid(turns[0], spare=3), ["a"]))
    store.do(release(store.bid(turns[1], spare=2), ["a"]))
    assert [bool(turn.successors) for turn in turns] == [True, False]


def test_parallel_calls_leave_the_slots_that_waiting_steps_need(store):
    _, turn = store.start()
    for _ in range(3):
        store.client.submit("agent", "Go")
    store.do(release(store.bid(turn, spare=5, slots=4), list("abcd"), permits=4))
    assert [step.label for step in store.won(turn)] == ["a", "b"]


def test_a_call_that_needs_approval_is_not_claimed(store):
    run, turn = store.start()
    store.do(release(store.bid(turn), ["a"], requires_approval=True))
    assert not turn.successors
    assert len(run.pending_approvals()) == 1


def test_a_commit_that_is_sent_twice_gets_the_same_step_and_starts_it_once(store):
    run, turn = store.start()
    assert store.do(relayed(release(store.bid(turn), ["a"], idempotent=False), [], between=lambda: None))
    assert store.do(result(*store.won(turn)))
    phases = [event.data["phase"] for event in run.events(follow=False) if event.type == "tool_call"]
    assert phases == ["start", "success"]


def test_a_turn_over_its_budget_is_not_claimed(store):
    run, turn = store.start()
    turn.configure(False, 10, None, None)
    turn.charge(Usage(20))
    store.do(release(turn, ["a"]))
    call = store.bid(store.take("tools"))
    store.do(result(call))
    assert (call.successors, store.take(), run.status()) == ([], None, "failed")


def test_a_claimed_step_whose_worker_dies_goes_to_another(store):
    run, turn = store.start()
    store.do(release(store.bid(turn), ["a"]))
    store.sweep(after=LEASE + 1)
    assert not store.do(result(*store.won(turn)))
    store.finish()
    assert run.status() == "completed"


def test_a_backlog_that_a_step_has_passed_does_not_look_lost(store):
    _, turn = store.start()
    store.client.submit("agent", "Go")
    store.wait(2 * LEASE)
    store.do(release(store.bid(turn), []))
    assert turn.successors
    assert store.do(store.deployment.republish(LEASE)) == 0
    assert store.redis.llen(f"{NAMESPACE}.turns") == 1
