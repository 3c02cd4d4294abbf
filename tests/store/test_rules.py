"""Fine points of deadlines, budgets, permits and upkeep, each at its boundary."""

import pytest

from celeriac import StateError, Usage
from celeriac.results import WorkerInfo
from celeriac.store.steps import Gate
from tests.store.driver import LEASE, NAMESPACE, answer, release

# More than the store handles in one script.
MANY = 250


def delegate(store, turn, child_id):
    """The first turn of a run that `turn` delegates to."""
    store.do(release(turn, ["delegate"]))
    store.do(store.take("tools").delegate(child_id, "helper", "Help"))
    return store.take()


def test_deadline_counts_from_the_start_of_the_run_whenever_it_is_set(store):
    run, turn = store.start()
    store.wait(6)
    turn.configure(False, None, None, 10)
    store.do(turn.record())

    store.sweep(after=3)
    assert run.status() == "running"
    store.sweep(after=1)
    assert run.status() == "failed"


@pytest.mark.parametrize(("cost", "status"), [(0.25, "running"), (0.5, "failed")])
def test_cost_budget_is_spent_once_it_is_reached(store, cost, status):
    run, turn = store.start()
    turn.configure(False, None, 0.5, None)
    turn.charge(Usage(1, cost=cost))
    store.do(turn.next_turn())
    store.take()

    assert run.status() == status


def test_grandchild_spends_the_budget_of_the_first_run(store):
    run, turn = store.start()
    turn.configure(False, 100, None, None)
    grandchild = delegate(store, delegate(store, turn, "child"), "grandchild")
    grandchild.charge(Usage(100))
    store.do(grandchild.next_turn())

    assert store.take() is None
    assert run.result(0).error == "Used 100 tokens; limits.max_total_tokens is 100"
    assert store.client.run("grandchild").status() == "cancelled"


def test_spent_budget_stops_a_round_of_summaries(store):
    run, turn = store.start()
    turn.configure(False, 100, None, None)
    store.do(turn.run_summaries([("summarize", {}), ("summarize", {})]))
    first = store.take("summaries")
    first.charge(Usage(100))
    store.do(first.complete({}))

    assert store.take("summaries") is None
    assert run.status() == "failed"


def test_run_with_several_timers_shows_the_earliest(store):
    run, turn = store.start()
    store.do(release(turn, ["a", "b", "c"], permits=3))
    for seconds in (30, 10, 20):
        store.do(store.take("tools").defer(seconds, 1))

    assert run.info().retry_at == store.now + 10


def test_step_that_turns_to_another_model_returns_the_first_ones_permit(store):
    first, second = Gate("first", 1), Gate("second", 1)
    _, holder = store.start()
    waiting, turn = store.start()
    assert store.do(holder.acquire(first))
    assert not store.do(turn.acquire(first))

    assert store.do(holder.acquire(second))
    assert store.take().run_id == waiting.id


def test_attempts_count_both_failures_and_dead_workers(store):
    _, turn = store.start()
    store.do(turn.defer(0, 1))
    assert store.take().attempt == 2
    store.sweep(after=LEASE)
    assert store.take().attempt == 3


def test_failed_run_that_was_delegated_cannot_be_retried(store):
    _, turn = store.start()
    store.do(delegate(store, turn, "child").fail_run("Down"))

    with pytest.raises(StateError, match="was delegated"):
        store.client.run("child").retry()


def test_one_sweep_wakes_every_step_that_is_due(store):
    _, turn = store.start()
    store.do(release(turn, ["tool"] * MANY, permits=MANY))
    for _ in range(MANY):
        store.do(store.take("tools").defer(1, 1))
    store.sweep(after=1)

    depths = {queue.name: queue.depth for queue in store.client.overview().queues}
    assert depths[f"{NAMESPACE}.tools"] == MANY


def test_hooks_get_a_long_backlog_of_events_whole_and_once(store):
    run, turn = store.start()
    turn.configure(True, None, None, None)
    for number in range(MANY):
        turn.emit("text_delta", {"text": str(number)})
    store.do(answer(turn))

    taken = store.take_events(run.id)
    assert taken == list(run.events())
    assert store.do(store.deployment.unhooked(["agent"])) == []


def test_backlog_in_another_broker_is_not_published_again(store):
    store.client.submit("agent", "Go")
    store.pop("turns")
    store.wait(3600)

    assert store.do(store.deployment.republish(LEASE, backlogged=["turns"])) == 0
    assert store.do(store.deployment.republish(LEASE)) == 1


def test_workers_that_die_leave_no_record_behind(store):
    for name in ("dead", "alive"):
        store.wait(LEASE + 1)
        worker = WorkerInfo(name, "host", 1, ("turns",), 1, 0, True)
        store.do(store.deployment.report(worker, ["agent"], LEASE))

    assert store.redis.hkeys(f"{NAMESPACE}:workers") == [b"w", b"alive"]
