"""Lost messages and voided text."""

import pytest

from tests.store.driver import LEASE, NAMESPACE, answer


def republish(store, after):
    store.wait(after)
    return store.do(store.deployment.republish(LEASE))


def test_backlog_is_not_published_again_but_a_message_that_was_overtaken_is(store):
    lost = store.client.submit("agent", "Go")
    store.wait(LEASE)
    for _ in range(3):
        store.client.submit("agent", "Go")
    assert republish(store, after=3600) == 0

    store.pop("turns")
    store.do(answer(store.take()))
    assert republish(store, after=0) == 1
    assert republish(store, after=3600) == 0
    store.finish()
    assert lost.status() == "completed"


def test_dead_workers_step_goes_before_the_backlog_which_is_not_published_again(store):
    run, _ = store.start()
    for _ in range(3):
        store.client.submit("agent", "Go")
    store.sweep(after=10 * LEASE)

    assert store.take().run_id == run.id
    assert republish(store, after=3600) == 0


def test_emptied_queue_is_refilled(store):
    runs = [store.client.submit("agent", "Go") for _ in range(3)]
    store.redis.delete(f"{NAMESPACE}.turns")

    assert [republish(store, after) for after in (LEASE - 1, 1, 3600)] == [0, 3, 0]
    store.finish()
    assert {run.status() for run in runs} == {"completed"}


@pytest.mark.parametrize("stored_early", [False, True])
@pytest.mark.parametrize("voided_by_the_turn", [False, True])
@pytest.mark.parametrize(
    "end", [lambda turn: turn.fail_run("No"), lambda turn: turn.defer(1, 1)], ids=["fail", "defer"]
)
def test_text_of_a_failed_attempt_is_voided_once(store, stored_early, voided_by_the_turn, end):
    run, turn = store.start()
    if stored_early:
        turn.emit("text_delta", {"text": "Half"})
        store.do(turn.record())
    turn.emit("text_delta", {"text": " a reply"})
    if voided_by_the_turn:
        turn.emit("text_reset", {})
    store.do(end(turn))

    kinds = [event.type for event in run.events(follow=False) if event.type.startswith("text")]
    assert kinds == ["text_delta"] * (1 + stored_early) + ["text_reset"]


def test_clock_that_steps_back_during_a_backlog_multiplies_no_message(store):
    def submit(count):
        return [store.client.submit("agent", "Go") for _ in range(count)]

    runs = submit(20)
    store.do(answer(store.take()))
    store.wait(-120)
    runs += submit(20)
    republished = 0
    while turn := store.take():
        store.do(answer(turn))
        republished += republish(store, after=5)

    assert republished == 0
    assert {run.status() for run in runs} == {"completed"}


def test_one_worker_at_a_time_has_a_runs_events_for_hooks(store):
    run, turn = store.start()
    turn.configure(True, None, None, None)
    store.do(turn.record())
    assert store.do(store.deployment.take_events(run.id, "slow", LEASE))
    store.do(answer(turn))

    assert store.take_events(run.id, "other") == []
    store.wait(LEASE)
    assert [event.type for event in store.take_events(run.id, "other")] == ["model_call", "run_finished"]
