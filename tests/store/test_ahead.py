"""Summary steps that run beside a session's runs."""

import pytest

from celeriac import Usage
from celeriac.store.steps import Gate
from tests.store.driver import LEASE, NAMESPACE, answer, release

GATE = Gate("model", 1)


def with_round(store, size=2):
    run, turn = store.start(session_id="s")
    turn.set_round([("summarize", {"n": n}) for n in range(size)])
    assert store.do(turn.record())
    return run, turn


def complete(store, step):
    step.charge(Usage(7))
    step.emit("summary_call", {"kind": "summarize"})
    return store.do(step.complete(step.payload))


def test_what_is_spent_after_a_run_goes_to_the_next_which_gets_the_outcomes(store):
    first, turn = with_round(store)
    complete(store, store.take("summaries"))
    store.do(answer(turn))
    complete(store, store.take("summaries"))
    assert first.result(0).usage.input_tokens == 7 and store.client.overview().totals["input_tokens"] == 14
    second, turn = store.start(session_id="s")
    assert turn.round.outcomes == [{"n": 0}, {"n": 1}] and second.info().usage.input_tokens == 7
    assert [event.type for event in second.events(follow=False)] == ["run_started", "summary_call"]
    assert store.redis.get(f"{NAMESPACE}:format") == b"1"


def test_the_last_step_wakes_the_turn_that_waits(store):
    run, turn = with_round(store)
    store.do(turn.await_round(LEASE))
    complete(store, store.take("summaries"))
    assert store.take() is None and run.status() == "running"
    last = store.take("summaries")
    store.do(last.defer(5, 1))
    assert run.info().waiting_for == "retry"
    store.sweep(after=5)
    complete(store, store.take("summaries"))
    assert len(store.take().round.outcomes) == 2


@pytest.mark.parametrize("has_ended", [False, True])
def test_deleting_the_session_fences_its_steps_and_leaves_no_key(store, has_ended):
    _, turn = with_round(store, 3)
    holder, waiter = store.take("summaries"), store.take("summaries")
    assert store.do(holder.acquire(GATE)) and not store.do(waiter.acquire(GATE))
    if has_ended:
        store.do(answer(turn))
    store.client.session("s").delete()
    assert not complete(store, holder) and store.leftovers() == []


def test_no_step_ahead_starts_once_the_budget_is_spent(store):
    run, turn = with_round(store)
    turn.configure(False, 5, None, None)
    store.do(turn.record())
    complete(store, store.take("summaries"))
    assert store.take("summaries") is None and run.status() == "running"


def test_a_step_that_older_scripts_dropped_is_given_up(store):
    _, turn = with_round(store, 1)
    store.do(turn.await_round(LEASE))
    store.redis.delete(f"{NAMESPACE}:ready:summaries", f"{NAMESPACE}.summaries")
    store.do(store.deployment.mend(thorough=False))
    assert store.take().round.outcomes == []


def test_work_ahead_needs_a_free_slot_and_no_worker_of_format_1(store):
    def next_turn(turn):
        store.do(release(turn, []))
        return store.take()

    _, turn = with_round(store)
    assert turn.may_start_ahead
    for slots, queues in ((1, ("turns", "summaries")), (100, ("turns",))):
        store.staff(slots, queues)
        turn = next_turn(turn)
        assert not turn.may_start_ahead
    store.staff(name="old")
    store.redis.zrem(f"{NAMESPACE}:offers", "worker old")
    store.staff()
    store.do(store.deployment.mend(thorough=False))
    turn = next_turn(turn)
    assert not turn.may_start_ahead and not turn.round.is_open
