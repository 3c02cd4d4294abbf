"""Unreliable workers and a flaky network around the store, and a record of what they did."""

import contextlib
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

from redis.exceptions import NoScriptError

from celeriac import Message, NotFoundError, StateError, Usage
from celeriac.store import ids, text
from celeriac.store.records import StepNote
from celeriac.store.steps import Gate
from celeriac.store.views import ViewCache
from tests.store.driver import NAMESPACE, QUEUES, answer, outlet_of, release, result
from tests.store.invariants import Snapshot

TOOL_GATE = Gate("tool narrow", 1)
MODEL_GATES = (
    Gate("model a", 1),
    Gate("model b", None, 2),
    Gate("model c", 2, 3),
    Gate("model d", None, None, 25),
)
OUTAGE = "outage"
TOOLS = ("plain", "once", "narrow", "narrow", "guarded", "delegate", "delegate")


@dataclass
class Attempt:
    step: Any
    phases: Any
    superseded: bool = False


def relayed(op, requests, between=None):
    """`op`, with its requests noted. Given `between`, each reply is dropped once and that is called."""
    request = next(op)
    while True:
        requests.append(request)
        if between:
            with contextlib.suppress(NoScriptError, NotFoundError, StateError):
                yield request
                between()
        try:
            try:
                reply = yield request
            except NoScriptError as error:
                request = op.throw(error)
            else:
                request = op.send(reply)
        except StopIteration as end:
            return end.value


def written(step, outlet, piece):
    yield from step.record()
    yield from text.write(NAMESPACE, [(outlet, piece)])
    return not outlet.lost


class World:
    def __init__(self, store, seen):
        self.store = store
        self.seen = seen
        """Counts the situations that came up."""
        self.dice = None
        self.calm = False
        """No more faults, and every turn answers."""
        self.attempts = []
        self.caches = [ViewCache(), ViewCache()]
        self.sent = []
        self.delivered = []
        self.followed = {}
        """Each run's events, as they were when its last piece of text had been written."""
        self.permits, self.budgets = {}, {}
        self.finished, self.started, self.approved = set(), set(), set()
        self.tokens = Counter()
        self.tokens_at_commit = {}
        """By step and fencing token, what the run had spent when that attempt last committed."""
        self.owed = Counter()
        """What steps ahead have spent between two runs, by session."""
        self.requests = defaultdict(list)
        self.state = None
        self.look()

    def awaiting_approval(self):
        return sorted(id for id, step in self.state.steps.items() if step["state"] == "approval")

    def look(self):
        dump = self.store.dump(brief=True)
        if not self.state or dump != self.state.dump:
            self.state = Snapshot(dump)
            self.state.check(self.permits, (TOOL_GATE, *MODEL_GATES))
        for session in list(self.owed):
            if payer := self.state.payer_of(session):
                self.seen["owed"] += 1
                self._charge(self.state, payer, self.owed.pop(session))
            elif not self.state.of(session, "runs"):
                del self.owed[session]
        for run_id, run in self.state.runs.items():
            assert dict(run["usage"]).get("input_tokens", 0) == self.tokens[run_id]
        self.seen.update({step["state"] for step in self.state.steps.values()})

    def _charge(self, state, run_id, tokens):
        for run in state.lineage(run_id):
            self.tokens[run["id"]] += tokens

    def chance(self, share):
        return not self.calm and self.dice.random() < share

    def send(self, op, between=lambda: None, *, keep=False):
        """`keep` is for a request that must do nothing if it arrives once more, however late."""
        requests = []
        try:
            value = self.store.do(relayed(op, requests, between if self.chance(0.25) else None))
        finally:
            self.look()
        if keep and value is not False:
            self.sent.append(requests[-1])
        return value

    def deliver(self, message):
        before, spent = self.state, self.tokens.copy()
        step = self.send(self.store.claim(message, self.dice.choice(self.caches), self.chance(0.2)))
        self.delivered.append(message)
        if not step:
            return
        assert before.steps[step.id]["state"] == "ready"
        self._begin(step, spent)

    def _begin(self, step, spent):
        assert step.id not in self.finished
        for attempt in self.attempts:
            attempt.superseded |= attempt.step.id == step.id
        if step.kind == "tool":
            assert step.label != "once" or step.id not in self.started or step.comes_back
            assert step.label != "guarded" or step.id in self.approved
            self.started.add(step.id)
        elif step.kind != "finish":
            payer = self.state.payer_of(step.run.session) or step.run_id
            assert all(spent[r["id"]] < r.get("max_tokens", 1e9) for r in self.state.lineage(payer))
        if step.kind == "turn":
            assert list(step.view.messages) == self.store.client.session(step.session_id).context()
        if self.chance(0.3 if step.kind == "tool" and step.label == "once" else 0.03):
            return  # The worker dies.
        phases = {"turn": self._turn, "tool": self._tool, "finish": self._finish}.get(
            step.kind, self._summary
        )
        self.attempts.append(Attempt(step, phases(step)))

    def work(self):
        """One worker takes a message or makes a commit. Returns whether there was anything to do."""
        queues = [queue for queue in QUEUES if f"{NAMESPACE}.{queue}" in self.state.dump]
        if not (choices := [*queues, *self.attempts]):
            return False
        if isinstance(choice := self.dice.choice(choices), str):
            self.deliver(self.store.pop(choice))
        else:
            self._commit(choice)
        return True

    def _commit(self, attempt):
        step, before = attempt.step, self.state
        holds = before.steps.get(step.id, {}).get("token") == step.token
        assert not (holds and attempt.superseded)
        bids = self.dice.random() < 0.4
        step.make_bid = lambda most: None
        if bids:
            queues = tuple(self.dice.sample(QUEUES, self.dice.randint(1, 3)))
            spare, slots = self.dice.randint(1, 4), self.dice.randint(1, 3)
            self.store.bid(step, queues, spare, self.dice.choice(self.caches), slots)
        op, tokens, then = next(attempt.phases)
        if tokens:
            step.charge(Usage(tokens, cost=tokens / 7))
        if holds and tokens:
            if payer := before.payer_of(step.run.session):
                self._charge(before, payer, tokens)
            else:
                self.owed[step.run.session] += tokens
        # A bid that arrives again renews the lease that it won, as a claim does.
        accepted = self.send(op, keep=not bids)
        self.tokens_at_commit[step.id, step.token] = self.tokens[step.run_id]
        if not holds:
            self.seen["stale commit"] += 1
            assert not accepted
            assert self.state.dump == before.dump
        elif then == "finished":
            self.finished.add(step.id)
        if not (accepted and then == "go on"):
            self.attempts.remove(attempt)
        successors = self.store.won(step)
        for won in successors:
            self.seen["handed off"] += 1
            assert won.run_id == step.run_id
            assert self.state.steps[won.id]["queue"] in queues
            self._begin(won, self.tokens)
        # No step is left running for a worker that does not know of it.
        claimed = {id for id, now in self.state.steps.items() if now.get("token")}
        claimed -= {id for id, then in before.steps.items() if then.get("token")}
        assert claimed == {won.id for won in successors}

    # Each phase yields a commit, the tokens that it is charged, and what follows if it is accepted.

    def _model_request(self, step):
        if self.chance(0.5):
            gate = self.dice.choice(MODEL_GATES)
            times, now = self.requests[gate], self.store.now
            yield step.acquire(gate, 10), 0, "go on"
            times.append(now)
            assert not gate.per_minute or sum(now - 60 < time <= now for time in times) <= gate.per_minute

    def _turn(self, step):
        dice = self.dice
        if step.run_id not in self.budgets or self.chance(0.1):
            tokens, seconds = dice.choice([None, None, 15, 40]), dice.choice([None, None, 40, 200])
            self.budgets[step.run_id] = (dice.random() < 0.5, tokens, None, seconds)
        _, tokens, _, _ = budget = self.budgets[step.run_id]
        if step.configure(*budget):
            yield step.record(), 0, "go on"
            # Summaries ahead may have spent more since.
            assert self.tokens_at_commit[step.id, step.token] < (tokens or 1e9)
        if step.parts is not None:
            assert [part["n"] for part in step.parts] == list(range(step.parts[0]["of"]))
            step.remember(b'{"summary":"Earlier"}')
            step.use_parts()
            field = step.add_summary("Earlier")
            step.emit("summarization", {}, field)
            step.set_context([Message("system", "Earlier", kind="summary"), *step.view.messages[-2:]])
            yield step.record(), 0, "go on"
        if step.round and step.round.is_open and self.chance(0.4):
            self.seen["awaited"] += 1
            yield step.await_round(15), 0, "end"
        if step.round and not step.round.is_open:
            self.seen["prepared"] += 1
            numbers = [part["n"] for part in step.round.outcomes if "n" in part]
            assert numbers == sorted(set(numbers))
            step.set_round([])
        if self.chance(0.25):
            count = dice.randint(1, 3)
            step.set_round([("summarize", {"n": n, "of": count}) for n in range(count)])
            yield step.record(), 0, "go on"
        if self.chance(0.12):
            count = dice.randint(1, 3)
            yield step.run_summaries([("summarize", {"n": n, "of": count}) for n in range(count)]), 0, "end"
        yield from self._model_request(step)
        outlet, said = outlet_of(step), ""
        while self.chance(0.25):
            said += (piece := f"Hm {len(said)} ")
            yield written(step, outlet, piece), 1, "go on"
            if step.run_id in self.state.runs:
                self.followed[step.run_id] = list(self.store.client.run(step.run_id).events(follow=False))
        if self.chance(0.1):
            yield step.defer(dice.choice([0, 5]), step.failures + 1, StepNote(retries=1)), 10, "end"
        if self.chance(0.1):
            step.note_failure(OUTAGE, 0)
            note = StepNote(give_up=(self.store.now + 40) * 1000)
            yield step.defer(dice.choice([0, 5]), step.failures + 1, note, OUTAGE), 0, "end"
        step.note_recovery(OUTAGE)
        if self.chance(0.12):
            yield step.fail_run("It broke"), 10, "end"
        if not self.chance(0.7):
            step.show_text(said + "Done.")
            yield answer(step, said + "Done."), 10, "finished"
        if self.state.steps.get(step.id, {}).get("token") == step.token:
            self.permits[step.run_id] = dice.randint(1, 3)
        options = {
            "idempotent": lambda name: name != "once",
            "requires_approval": lambda name: name == "guarded",
            "gate": lambda name: TOOL_GATE if name in ("narrow", "guarded") else None,
        }
        names = dice.choices(TOOLS, k=dice.randint(0, 4))
        if said:
            step.show_text(said)
        step.emit("model_call", {})
        yield release(step, names, self.permits.get(step.run_id), **options), 10, "finished"

    def _tool(self, step):
        if step.child_id:
            child = self.state.runs.get(step.child_id)
            assert child is None or "finished" in child
        elif step.comes_back:
            pass
        elif step.label != "delegate" and self.chance(0.2):
            yield step.suspend(self.dice.choice([None, 10])), 0, "end"
        elif step.label == "delegate" and len(step.run.ancestors) < 2 and not self.calm:
            yield step.delegate(ids.new_id(), "helper", "Help"), 0, "end"
        if step.label != "once" and self.chance(0.15):
            yield step.defer(self.dice.choice([0, 5]), step.failures + 1), 0, "end"
        yield result(step, "long output", "long" if self.chance(0.3) else None), 0, "finished"

    def _finish(self, step):
        if self.chance(0.2):
            yield step.defer(5, step.failures + 1), 0, "end"
        yield step.close(), 0, "finished"

    def _summary(self, step):
        yield from self._model_request(step)
        if self.chance(0.15):
            yield step.defer(self.dice.choice([0, 5]), step.failures + 1), 3, "end"
        if step.is_ahead and self.chance(0.1):
            yield step.fail_run("No worker has the agent"), 0, "end"
        step.emit("summary_call", {})
        yield step.complete(step.payload), 3, "end"
