"""Random interleavings of clients, workers, faults and time, against the Lua scripts.

STORE_EXAMPLES sets the histories in a search, and STORE_SEARCHES the number of searches.
Each has its own seed and is a test of its own, so that they can run side by side.
"""

import contextlib
import itertools
import os
import random
import sys
from collections import Counter, defaultdict

import hypothesis
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test
from redis.exceptions import ResponseError

from celeriac import NotFoundError, StateError
from celeriac.results import FINAL_STATUSES
from celeriac.store import ids, runs
from celeriac.store.deployment import Profile
from celeriac.store.runs import RunOps
from celeriac.store.sessions import SessionOps
from celeriac.submission import Submission
from tests.store.driver import LEASE, NAMESPACE, QUEUES, FakeServer, Store, controlled_clock
from tests.store.invariants import check_calls_have_one_result, last_reply
from tests.store.world import World

SESSIONS = ("a", "b}:{*", None)
HISTORY = [{"role": "user", "content": "Before"}, {"role": "assistant", "content": "Yes"}]
OPTIONS = [
    {},
    {},
    {"priority": 1, "deps": {"a": 1}},
    {"fairness_key": "k", "metadata": {"m": "1"}},
    {"countdown": 5},
]
EXAMPLES = int(os.environ.get("STORE_EXAMPLES", 12))
SEARCHES = int(os.environ.get("STORE_SEARCHES", 1))
SETTINGS = settings(
    stateful_step_count=30,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)


def action(function):
    """A rule that picks its targets by dice among those that exist. Workers go on a little after it."""

    def act(self, seed):
        self.dice = self.world.dice = random.Random(f"{seed} {function.__name__} {self.dice.random()}")
        function(self)
        for _ in range(self.dice.randint(0, 10)):
            if not self.world.work() and self.dice.random() < 0.3:
                self.create()

    act.__name__ = function.__name__
    return rule(seed=st.integers(0, 2**32))(act)


class StoreMachine(RuleBasedStateMachine):
    def __init__(self, server, seen):
        super().__init__()
        self.store = Store(server)
        self.seen = seen
        self.world = World(self.store, seen)
        self.dice = self.world.dice = random.Random(0)
        self.steered = defaultdict(list)
        self.hooked = defaultdict(list)

    def pick(self, wanted=lambda run: True):
        """Mostly a run that fits, and now and then any, or one that does not exist."""
        known = self.world.state.runs
        in_order = sorted(known)
        fitting = [id for id in in_order if wanted(known[id])]
        return RunOps(
            NAMESPACE,
            self.dice.choice(fitting if fitting and self.dice.random() < 0.85 else [*in_order, "x"]),
        )

    def attempt(self, op, between=lambda: None):
        """Whether the request was carried out. One that is refused changes nothing."""
        before = self.world.state.dump
        try:
            return self.world.send(op, between, keep=True) is not False
        except (NotFoundError, StateError):
            assert self.world.state.dump == before
            return False

    def create(self, session=None):
        state, session = self.world.state, session or self.dice.choice(SESSIONS)
        key = self.dice.choice([None, None, None, "order 1"])
        history = HISTORY if self.dice.random() < 0.15 else []
        with contextlib.suppress(StateError):
            run_id, _ = self.world.send(
                runs.submit(
                    NAMESPACE, Submission("agent", "Go", session, key, history, **self.dice.choice(OPTIONS))
                )
            )
            first = key and state.get("idempotency", {}).get(ids.escape(key))
            assert set(self.world.state.runs) - set(state.runs) == (set() if first else {run_id})
            assert run_id == (first or run_id)

    @initialize(seed=st.integers(0, 2**32))
    def begin(self, seed):
        self.dice.seed(seed)
        for _ in range(3):
            self.create()

    @action
    def submit(self):
        self.create()

    @action
    def submit_to_a_delegated_session(self):
        if run := self.world.state.runs.get(self.pick(lambda run: "parent" in run).id):
            self.create(ids.unescape(run["session"]))

    @action
    def steer(self):
        run = self.pick(lambda run: "finished" not in run)

        def send(between=lambda: None):
            text = f"Steer {self.dice.random()}"
            if self.attempt(run.steer(text), between):
                self.steered[run.id].append(text)

        send(between=send)

    @action
    def decide(self):
        run = self.pick(lambda run: any(id.startswith(run["id"]) for id in self.world.awaiting_approval()))
        with contextlib.suppress(NotFoundError):
            for approval in self.store.do(run.approvals()):
                approved = self.dice.random() < 0.6
                assert self.attempt(run.decide(approval.execution_id, approved=approved))
                assert not self.attempt(run.decide(approval.execution_id, approved=not approved))
                (self.world.approved if approved else self.world.finished).add(approval.execution_id)

    @action
    def resolve(self):
        calls = [id for id, step in sorted(self.world.state.steps.items()) if "started" in step]
        for step_id in calls[:2]:
            run = RunOps(NAMESPACE, ids.run_of(step_id))
            self.seen["resolved"] += self.attempt(run.resolve(step_id, "Late", is_error=False))
            assert not self.attempt(run.resolve(step_id, "Again", is_error=False))

    @action
    def cancel(self):
        run = self.pick(lambda run: "finished" not in run)
        was_open = "finished" not in self.world.state.runs.get(run.id, {"finished": 0})
        assert self.attempt(run.cancel()) == was_open

    @action
    def retry(self):
        for _ in range(3):  # Most are refused, as their session has moved on.
            self.seen["retried"] += self.attempt(self.pick(lambda run: run["status"] == "failed").retry())

    @action
    def delete(self):
        if self.dice.random() < 0.5 and (run := self.world.state.runs.get(self.pick().id)):
            self.world.send(SessionOps(NAMESPACE, ids.unescape(run["session"])).delete())
            assert run["id"] not in self.world.state.runs

    @action
    def expire(self):
        self.expire_after(self.dice.choice([0, 29, 31]))

    def expire_after(self, seconds):
        self.store.wait(seconds)
        before = self.world.state
        self.world.send(self.store.deployment.expire(30))
        for run_id in set(before.runs) - set(self.world.state.runs):
            self.seen["expired"] += 1
            run = before.runs[run_id]
            assert run["finished"] <= (self.store.now - 30) * 1000 or "started" not in run

    @action
    def pass_time(self):
        self.store.wait(self.dice.choice([1, 5, LEASE, 61]))
        leases = {a.step.token: a.step.id for a in self.world.attempts if self.dice.random() < 0.5}
        held = {step.get("token") for step in self.world.state.steps.values()}
        assert set(self.world.send(self.store.deployment.renew(leases, LEASE))) == set(leases) - held
        self.world.send(self.store.deployment.sweep(LEASE))
        self.world.send(self.store.deployment.republish(LEASE))

    @action
    def kill_workers(self):
        self.world.attempts = [attempt for attempt in self.world.attempts if self.dice.random() < 0.5]
        self.store.wait(LEASE)
        self.world.send(self.store.deployment.sweep(LEASE))

    @action
    def lose_messages(self):
        queue = self.dice.choice(QUEUES)
        self.store.redis.rpop(f"{NAMESPACE}.{queue}", self.dice.choice([1, 100]))
        self.world.look()

    @action
    def deliver_old_messages_again(self):
        for message in self.dice.sample(self.world.delivered, min(3, len(self.world.delivered))):
            self.world.deliver(message)

    @action
    def let_old_requests_arrive_again(self):
        before = self.world.state.dump
        for command in self.world.sent[-20:]:
            try:
                self.store.redis.execute_command(*command)
            except ResponseError as error:
                assert str(error).startswith("CELERIAC missing No run")
        assert self.store.dump(brief=True) == before

    @action
    def feed_hooks(self):
        for run_id in self.world.state.get("unhooked"):
            while taken := self.world.send(self.store.deployment.take_events(run_id, "w", LEASE)):
                self.hooked[run_id] += taken[1]
            assert self.hooked[run_id] == list(self.store.client.run(run_id).events(follow=False))

    @action
    def report(self):
        queues, slots = self.dice.choice([QUEUES, QUEUES[:1]]), self.dice.choice([1, 3, 100])
        worker = self.store.staff(slots, queues, profile=Profile(on_finish=True))
        self.world.look()
        overview = self.store.client.overview()
        assert overview.workers == (worker,)
        ready = Counter(s["queue"] for s in self.world.state.steps.values() if s["state"] == "ready")
        assert [queue.depth - queue.waiting_runs for queue in overview.queues] == [
            ready[queue] for queue in QUEUES
        ]
        assert {info.id for info in self.store.client.runs(1000)} == set(self.world.state.runs)

    def teardown(self):
        with self.store:
            if not sys.exc_info()[0]:
                self.drive_to_the_end()
                self.check_and_delete_sessions()

    def drive_to_the_end(self):
        world = self.world
        world.calm, world.attempts = True, []
        for _ in range(50):
            for step_id in world.awaiting_approval():
                world.approved.add(step_id)
                world.send(RunOps(NAMESPACE, ids.run_of(step_id)).decide(step_id, approved=True))
            for step_id, step in world.state.steps.items():
                if step["state"] == "deferred":
                    world.send(
                        RunOps(NAMESPACE, ids.run_of(step_id)).resolve(step_id, "Late", is_error=False)
                    )
            while world.work():
                pass
            if not world.state.steps and all("finished" in run for run in world.state.runs.values()):
                break
            self.store.sweep(after=LEASE + 1)
            world.send(self.store.deployment.republish(LEASE))
        assert all(run["status"] in FINAL_STATUSES for run in world.state.runs.values())

    def check_and_delete_sessions(self):
        client, state = self.store.client, self.world.state
        sessions = {run["session"] for run in state.runs.values()}
        for session in sessions:
            run_ids = state.of(session, "runs")
            transcript = client.session(ids.unescape(session)).transcript()
            events = [event for run_id in run_ids for event in client.run(run_id).events()]
            check_calls_have_one_result(transcript, events)
            self.seen.update(event.type for event in events)
            prompts = [m.run_id for m in transcript if m.run_id and not m.text.startswith("Steer")]
            assert prompts == [run_id for run_id in run_ids if "started" in state.runs[run_id]]
            for run_id in run_ids:
                outcome = client.run(run_id).result(0)
                own, live = [e for e in events if e.run_id == run_id], self.world.followed.get(run_id, [])
                assert own[: len(live)] == live
                self.seen["replayed"] += bool(live)
                assert outcome.status != "completed" or last_reply(own) == outcome.content
                self.seen[(outcome.error or outcome.status).split()[0]] += 1
                heard = Counter(
                    m.text for m in transcript if m.run_id == run_id and m.text.startswith("Steer")
                )
                said = Counter(self.steered[run_id])
                assert heard == said if outcome.status == "completed" else heard <= said
        if self.dice.random() < 0.5:  # Retention must leave as little as deletion does.
            self.expire_after(31)
        for session in sessions & {run["session"] for run in self.world.state.runs.values()}:
            if "parent" not in state.of(session, "session"):
                client.session(ids.unescape(session)).delete()
        self.store.redis.delete(f"{NAMESPACE}:ended", f"{NAMESPACE}:outages")
        assert self.store.leftovers() == []


def search(server, monkeypatch, number, examples):
    """Returns a count of the situations that came up."""
    seen, numbers = Counter(), itertools.count()
    # Redis orders equal scores by id, so random ids would make each search differ.
    monkeypatch.setattr(ids, "new_id", lambda: f"{next(numbers):012}")
    machine = hypothesis.seed(number)(lambda: StoreMachine(server, seen))
    with controlled_clock():
        run_state_machine_as_test(machine, settings=settings(SETTINGS, max_examples=examples))
    return seen


def test_invariants_hold_on_fakeredis(monkeypatch):
    """Only a few histories, as each takes several times as long there."""
    assert search(FakeServer(), monkeypatch, 0, 2)["completed"]


@pytest.mark.parametrize("number", range(SEARCHES))
def test_invariants_hold_in_every_history_and_every_run_can_end(own_server, monkeypatch, number):
    seen = search(own_server, monkeypatch, number, EXAMPLES)

    states = [
        "approval",
        "held",
        "gate",
        "ready",
        "running",
        "timer",
        "child",
        "deferred",
        "resolved",
        "stale commit",
        "retried",
        "expired",
        "awaited",
        "prepared",
        "replayed",
        "handed off",
    ]
    events = ["steered", "summarization", "approval_decided", "retry", "text_reset"]
    endings = ["completed", "cancelled", "Used", "Ran", "It"]
    assert [name for name in (*states, *events, *endings) if not seen[name]] == []
