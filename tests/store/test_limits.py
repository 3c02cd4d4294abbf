"""Rates, budgets, deadlines and crash counts, with the clock in the test's hands."""

import math

import pytest

from celeriac import Usage
from celeriac.store.steps import Gate
from tests.store.driver import LEASE, answer, real_server_only, release, result

TWO_A_MINUTE = Gate("model", per_minute=2)


def request(store, turn):
    """Whether the turn got a permit. If so it answers."""
    return store.do(turn.acquire(TWO_A_MINUTE)) and store.do(answer(turn))


def test_rate_parks_requests_and_admits_them_in_order_as_the_minute_passes(store):
    runs = []
    for admitted in (True, True, False, False):
        run, turn = store.start()
        assert request(store, turn) == admitted
        runs.append(run)
        store.wait(10)
    assert [run.info().waiting_for for run in runs] == [None, None, "limit", "limit"]

    store.sweep(after=19)
    assert store.take() is None
    for run, seconds in zip(runs[2:], (1, 10), strict=True):
        store.sweep(after=seconds)
        turn = store.take()
        assert (turn.run_id, store.take()) == (run.id, None)
        assert request(store, turn)


def test_requests_admitted_to_a_slow_queue_do_not_bunch(store):
    assert [request(store, store.start()[1]) for _ in range(6)] == [True] * 2 + [False] * 4
    for _ in range(5):
        store.sweep(after=60)

    assert [request(store, turn) for turn in iter(store.take, None)] == [True, True]


def test_cancelling_an_admitted_request_gives_its_place_to_the_next(store):
    runs = [store.client.submit("agent", "Go") for _ in range(5)]
    assert sum(request(store, turn) for turn in iter(store.take, None)) == 2
    store.sweep(after=60)
    runs[2].cancel()

    assert [turn.run_id for turn in iter(store.take, None)] == [runs[3].id, runs[4].id]


def test_deleting_the_sessions_that_wait_at_a_gate_leaves_nothing(store):
    for _ in range(3):
        request(store, store.start()[1])
    for info in store.client.runs():
        store.client.session(info.session_id).delete()

    assert store.leftovers() == []


@pytest.mark.parametrize(("new_budget", "goes_on"), [(100, False), (101, True), (None, True)])
def test_retry_goes_on_only_if_the_spent_budget_was_raised(store, new_budget, goes_on):
    run, turn = store.start()
    turn.configure(False, 100, None, None)
    turn.charge(Usage(100))
    store.do(release(turn, []))
    assert store.take() is None
    assert run.result(0).error == "Used 100 tokens; limits.max_total_tokens is 100"

    run.retry()
    turn = store.take()
    turn.configure(False, new_budget, None, None)
    assert store.do(turn.record()) == goes_on
    assert run.status() == ("running" if goes_on else "failed")


def test_deadline_that_is_lifted_ends_nothing(store):
    run, turn = store.start()
    for seconds in (5, None):
        turn.configure(False, None, None, seconds)
        store.do(release(turn, []))
        turn = store.take()
    store.sweep(after=6)
    assert run.status() == "running"


@pytest.mark.parametrize("cost", [math.nan, math.inf, -1, 1e308])
def test_absurd_usage_from_a_provider_does_not_break_the_commit(store, cost):
    run, turn = store.start()
    for _ in range(2):
        turn.charge(Usage(10**30, 5, cost=cost))
        store.do(turn.record())
    store.do(answer(turn))

    usage = run.result(0).usage
    assert usage.output_tokens == 10
    assert isinstance(usage.input_tokens, int)
    assert 0 <= (usage.cost or 0) < math.inf


def test_tokens_count_even_if_the_turn_then_fails(store):
    run, turn = store.start()
    turn.charge(Usage(7))
    turn.emit("text_delta", {"text": "never stored"})
    turn.discard_changes()
    store.do(turn.fail_run("A bug"))

    assert run.result(0).usage.input_tokens == 7
    assert [event.type for event in run.events()] == ["run_started", "run_finished"]


def die(store, queue):
    """How many workers take the queue's step and die, before the store gives it up."""
    deaths = 0
    while store.take(queue):
        deaths += 1
        store.sweep(after=LEASE)
        store.sweep(after=LEASE)
    return deaths


@pytest.mark.parametrize(("idempotent", "attempts"), [(False, 1), (True, 5)])
def test_tool_that_kills_its_workers_gets_an_error_result_and_frees_its_permit(store, idempotent, attempts):
    run, turn = store.start()
    store.do(release(turn, ["fatal", "fatal"], idempotent=idempotent, gate=Gate("tool", 1)))

    assert die(store, "tools") == 2 * attempts
    store.finish()
    assert run.status() == "completed"
    results = store.client.session(run.session_id).transcript()[2:4]
    assert [m.is_error and "outcome is unknown" in m.text for m in results] == [True, True]


def test_turn_that_kills_its_workers_fails_the_run(store):
    run = store.client.submit("agent", "Go")
    assert die(store, "turns") == 10
    assert run.result(0).error == f"The worker died on each of 10 attempts at step {run.id}-t1"


@real_server_only("a thousand claims and commits take fakeredis over 15 s")
def test_batch_of_a_thousand_calls_keeps_its_permits_and_its_order(store):
    run, turn = store.start()
    store.do(release(turn, [f"tool{n}" for n in range(1000)], permits=7))
    running = list(iter(lambda: store.take("tools"), None))
    while running:
        assert len(running) <= 7
        step = running.pop()
        store.do(result(step, step.label))
        running += iter(lambda: store.take("tools"), None)

    assert [m.text for m in store.take().view.messages[2:]] == [f"tool{n}" for n in range(1000)]
    assert sum(event.type == "tool_call" for event in run.events(follow=False)) == 2000


def test_cancelling_a_thousand_calls_at_a_gate_answers_each(store):
    run, turn = store.start()
    store.do(release(turn, ["narrow"] * 1000, permits=500, gate=Gate("tool", 3)))
    run.cancel()

    session = store.client.session(run.session_id)
    assert [m.is_error for m in session.transcript()[2:]] == [True] * 1000
    session.delete()
    assert store.leftovers() == []
