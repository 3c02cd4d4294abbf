"""The order in which waiting runs start, and what holds them back."""

import pytest

from celeriac import NotFoundError, Usage
from celeriac.store.deployment import Profile
from celeriac.store.records import StepNote
from celeriac.store.steps import Gate
from tests.store.driver import NAMESPACE, QUEUES, answer, release, result

AGENTS = ("agent", "other")


@pytest.fixture
def busy(store):
    """One slot, which a run is using. Returns that run's turn."""
    store.staff(1, agents=AGENTS)
    return store.start()[1]


def order(store, turn):
    """The prompts of the runs that start once `turn` has answered, one at a time."""
    store.do(answer(turn))
    prompts = []
    while turn := store.take():
        assert store.take() is None
        prompts.append(turn.view.messages[-1].text)
        store.do(answer(turn))
    return prompts


def test_higher_priority_starts_first_and_equal_ones_in_order(store, busy):
    for prompt, priority in [("a", 0), ("b", -5), ("c", 0), ("d", 10**9), ("e", 1), ("f", 1)]:
        store.client.submit("agent", prompt, priority=priority)
    assert order(store, busy) == list("defacb")


def test_keys_and_agents_take_turns(store, busy):
    for agent, key, prompts in [("agent", "x", "aaaa"), ("agent", "y", "bb"), ("other", None, "ccc")]:
        for prompt in prompts:
            store.client.submit(agent, prompt, fairness_key=key)
    assert "".join(order(store, busy)) == "abcabcaca"


def test_newcomer_goes_before_a_batch_that_was_just_served_but_cannot_starve_it(store, busy):
    for _ in range(20):
        store.client.submit("agent", "batch")
    store.do(answer(busy))
    turn, started = store.take(), []
    for number in range(6):
        store.client.submit("agent", "chat", fairness_key=f"user {number}")
        store.do(answer(turn))
        started.append((turn := store.take()).view.messages[-1].text)
    assert started[0] == "chat"
    assert "batch" in started[:3]


def test_started_run_finishes_before_the_next_starts(store, busy):
    waiting = store.client.submit("agent", "Go")
    store.do(release(busy, ["a"]))
    assert store.take() is None
    store.do(result(store.take("tools")))
    assert (store.take().run_id, waiting.status()) == (busy.run_id, "queued")


@pytest.mark.parametrize(
    "park",
    [
        lambda turn: release(turn, ["a"], requires_approval=True),
        lambda turn: turn.defer(60, 1),
        lambda turn: turn.run_summaries([("summarize", {})]),
    ],
    ids=["person", "timer", "absent summaries worker"],
)
def test_runs_that_wait_for_no_worker_hold_up_no_other(store, park):
    store.staff(1, QUEUES[:2])
    runs = [store.client.submit("agent", "Go") for _ in range(12)]
    for run in runs:
        turn = store.take()
        assert turn.run_id == run.id
        store.do(park(turn))


def test_runs_stop_holding_up_others_when_the_summaries_worker_that_they_wait_for_goes(store):
    store.staff(1, QUEUES[:2])
    store.staff(1, ["summaries"], name="summaries")
    turn = store.start()[1]
    store.do(turn.run_summaries([("summarize", {})] * 8))
    later = store.client.submit("agent", "Go")
    assert store.take() is None

    store.do(store.deployment.leave("summaries"))
    store.do(store.deployment.mend(thorough=True))
    assert store.take().run_id == later.id


def wait_for_outage(store, turn, *, has_failed):
    if has_failed:
        turn.note_failure("down", 0)
    store.do(turn.defer(0, turn.failures + has_failed, StepNote(give_up=(store.now + 3600) * 1000), "down"))


def test_requests_that_always_fail_do_not_keep_their_agents_other_runs_from_starting(store):
    store.staff(1)
    runs = [store.client.submit("agent", "Go") for _ in range(12)]
    for run in runs:
        turn = store.take()
        assert turn.run_id == run.id
        wait_for_outage(store, turn, has_failed=True)


def test_outage_lets_in_only_a_few_runs_that_have_yet_to_ask(store):
    store.staff(1)
    runs = [store.client.submit("agent", "Go") for _ in range(30)]
    for number, turn in enumerate(iter(store.take, None)):
        wait_for_outage(store, turn, has_failed=number < 5)

    assert sum(run.info().started_at is not None for run in runs) < 10
    assert {run.info().waiting_for for run in runs} == {"retry"}


def test_backed_up_queue_holds_back_only_the_agent_that_needs_it_and_counts_its_runs(store):
    store.staff(100, ["turns"], agents=["other"])
    store.staff(2, ["tools"], name="tools", agents=["agent"], profile=Profile(["tools"]))
    for _ in range(50):
        store.client.submit("agent", "Go")
    for _ in range(3):
        for turn in list(iter(store.take, None)):
            store.wait(1)
            store.do(release(turn, ["a"]))
    other = store.client.submit("other", "Go")

    assert store.take().run_id == other.id
    turns, tools, _ = store.client.overview().queues
    assert turns.depth == turns.waiting_runs == tools.waiting_runs >= 40
    assert tools.depth == 50
    store.finish()
    assert len(store.client.runs(100, status="completed")) == 50


def test_run_starts_no_sooner_than_its_countdown_and_is_not_counted_until_then(store):
    run = store.client.submit("agent", "Go", countdown=60)
    store.sweep(after=59)
    assert (store.take(), run.status(), store.client.overview().queues[0].depth) == (None, "queued", 0)
    store.sweep(after=1)
    assert store.take().run_id == run.id


def test_time_limit_counts_from_the_first_request_and_not_from_the_wait_for_it(store):
    gate = Gate("model", 1)
    holder = store.start()[1]
    store.do(holder.acquire(gate))
    run, turn = store.start()
    turn.configure(False, None, None, 5)
    assert not store.do(turn.acquire(gate))
    store.sweep(after=10)
    store.do(answer(holder))
    store.take()

    store.sweep(after=4)
    assert run.status() == "running"
    store.sweep(after=1)
    assert "Ran out of time" in run.result(0).error


def test_tokens_per_minute_counts_what_requests_really_used(store):
    gate = Gate("model", tokens_per_minute=1000)
    first, second, third = (store.start()[1] for _ in range(3))
    assert store.do(first.acquire(gate, 600))
    assert not store.do(second.acquire(gate, 600))
    first.charge(Usage(300, 50))
    store.do(answer(first))
    assert store.do(store.take().acquire(gate, 600))

    assert not store.do(third.acquire(gate, 5000))
    store.sweep(after=14)
    assert store.take() is None


def test_request_above_the_whole_token_limit_goes_once_the_minute_is_empty(store):
    gate = Gate("model", tokens_per_minute=1000)
    first, second = (store.start()[1] for _ in range(2))
    store.do(first.acquire(gate, 10))
    store.do(answer(first))
    assert not store.do(second.acquire(gate, 5000))
    store.sweep(after=60)
    assert store.take() is None
    store.sweep(after=1)
    assert store.do(store.take().acquire(gate, 5000))


def test_cancelled_and_deleted_waiting_runs_leave_no_key(store, busy):
    options = [
        {"countdown": 5},
        {"priority": 2, "deps": {"a": 1}},
        {"fairness_key": "k", "metadata": {"a": "b"}},
    ]
    runs = [store.client.submit("agent", "Go", instructions="Hi", **each) for each in options * 2]
    for run in runs[:3]:
        run.cancel()
    for info in store.client.runs():
        store.client.session(info.session_id).delete()
    assert store.leftovers() == []


def test_deps_are_erased_once_the_run_cannot_be_retried(store):
    def is_stored():
        return "hunter2" in str(store.dump())

    run, turn = store.start(session_id="s", deps={"token": "hunter2"})
    store.do(turn.fail_run("Down"))
    run.retry()
    turn = store.take()
    assert turn.deps == {"token": "hunter2"}
    store.do(turn.fail_run("Down"))
    assert is_stored()

    store.do(answer(store.start(session_id="s")[1]))
    assert not is_stored()
    store.do(answer(store.start(deps={"token": "hunter2"})[1]))
    store.start(deps={"token": "hunter2"})[0].cancel()
    assert not is_stored()


def test_runs_are_found_by_any_filters_a_page_at_a_time(store):
    store.staff(agents=AGENTS)
    for number in range(450):
        run = store.client.submit(
            AGENTS[number % 2], "Go", session_id=f"s{number % 5}", metadata={"n": str(number % 3)}
        )
        if number % 7 == 0:
            run.cancel()
        store.wait(int(number % 4 == 0))
    store.do(release(store.take(), ["a"], requires_approval=True))
    everything = store.client.runs(1000)

    for filters in (
        {},
        {"status": "cancelled"},
        {"status": "waiting"},
        {"status": "running"},
        {"agent_id": "other", "status": "queued", "metadata": {"n": "1"}},
        {"session_id": "s1", "status": "cancelled"},
        {"metadata": {"n": "1", "m": "1"}},
    ):
        found = []
        while page := store.client.runs(70, before=found[-1].id if found else None, **filters):
            found += page
        wanted = [info for info in everything if all(getattr(info, k) == v for k, v in filters.items())]
        assert sorted(found, key=everything.index) == wanted
    with pytest.raises(NotFoundError):
        store.client.runs(before="nothing")


def test_runs_that_are_missing_from_the_indexes_are_listed_before_a_search(store):
    runs = [store.client.submit("agent", "Go") for _ in range(620)]
    records = store.redis.hgetall(f"{NAMESPACE}:runs")
    unlisted = {id: record.replace(b'"listed"', b'"was"') for id, record in records.items()}
    store.redis.hset(f"{NAMESPACE}:runs", mapping=unlisted)
    store.redis.delete(f"{NAMESPACE}:tallies", *store.redis.keys(f"{NAMESPACE}:index:*"))

    assert {info.id for info in store.client.runs(1000, status="queued")} == {run.id for run in runs}
