"""What all steps share: gathering changes, and the commits that any step can make."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from celeriac._support.codec import dumps, loads, usage_to_dict
from celeriac.messages import Usage
from celeriac.store import ids
from celeriac.store.records import RunRecord, StepNote, StepRecord, set_fields
from celeriac.store.scripts import Op, milliseconds, pairs, present, script
from celeriac.store.steps.terms import Bid, Successor
from celeriac.store.traces import RunTrace

_MOST_USAGE = 10**10


@dataclass(frozen=True, slots=True)
class Gate:
    """A cluster-wide limit, shared by the steps that give the same name."""

    name: str
    concurrency: int | None = None
    per_minute: int | None = None
    tokens_per_minute: int | None = None

    def encode(self) -> dict[str, Any]:
        """As a step's record holds it."""
        limits = {"limit": self.concurrency, "rate": self.per_minute, "tokens": self.tokens_per_minute}
        return present({"name": ids.escape(self.name), **limits})


@dataclass(slots=True)
class Changes:
    """What a step has done since its last commit. `apply_changes` in Lua writes it."""

    transcript: dict[int | str, bytes] = field(default_factory=dict)
    """Fields of the transcript, as JSON."""
    attachments: dict[str, bytes] = field(default_factory=dict)
    """The bytes that those refer to, by digest."""
    session: dict[str, bytes] = field(default_factory=dict)
    """Fields of the session's hash."""
    run: dict[str, Any] = field(default_factory=dict)
    """Fields of the run's record. False removes one."""
    events: list[dict[str, Any]] = field(default_factory=list)
    usage: Usage | None = None
    parts_used: bool = False
    """Whether the outcomes of the last round of summary steps can go."""
    ahead: list[dict[str, Any]] | None = None
    """The steps that replace the session's round of steps ahead. An empty list only removes that."""
    reached: str | None = None
    """The offer that stands for a model which has answered."""
    recovered: str | None = None
    """The outage that this answer ends."""
    failed: dict[str, Any] | None = None
    """The `name` of an outage that this attempt ran into, and the `retry_after` that the provider asked for."""

    def encode(self) -> dict[str, Any]:
        """As a script's input."""
        values = {name: value for name in self.__slots__ if (value := getattr(self, name))}
        if self.ahead is not None:
            values["ahead"] = self.ahead
        if self.usage:
            # A provider's figures are not trusted: NaN or infinity would stop the commit halfway.
            amounts = usage_to_dict(self.usage).items()
            values["usage"] = {name: min(amount, _MOST_USAGE) for name, amount in amounts if amount >= 0}
        return values


@dataclass(slots=True)
class Account:
    """What an attempt came to, for its task's state. None of it is stored."""

    script: str = ""
    """The last commit's."""
    parked: bool = False
    """Whether that commit set the step aside to wait."""
    usage: Usage | None = None
    calls: list[str] = field(default_factory=list)
    """The labels of the calls that a turn released."""
    summaries: int = 0
    """The summary steps that a turn released."""
    characters: int = 0
    """Of a tool's result or a summary."""
    child: str | None = None
    delay: float = 0
    """Seconds until the next attempt."""
    outage: bool = False
    """Whether the next attempt waits for an outage to end."""
    failure: str | None = None
    """Why the step failed for good. Like `retry`, it may quote the conversation."""
    retry: str | None = None
    """Why the step is tried again."""
    cause: str | None = None
    """The last error, in words that anyone may read."""


@dataclass(slots=True)
class Claim:
    """What the claim script gives for a step of any kind."""

    namespace: str
    run: RunRecord
    step: StepRecord
    now: int
    """Redis's time."""
    deps: bytes | None = None
    outages: dict[str, int] = field(default_factory=dict)
    """Each outage's name, escaped, and whether steps that have not failed themselves are to wait for it."""


class Step:
    """A claimed step. Changes gather here and go out with the next commit.

    Each commit returns False if the claim is gone, and has then written nothing.
    """

    def __init__(self, claim: Claim) -> None:
        run, step = claim.run, claim.step
        self.namespace = claim.namespace
        self.run = run
        """The run's record when the step was claimed."""
        self.id = step.id
        self.token = step.token
        self.kind = step.kind
        # Whoever works on the step has what it needs, so the count of those who did not starts again.
        self.note = replace(step.note, passes=0, passed_seconds=0) if step.note.passes else step.note
        self.passes = step.note.passes
        self.passed_seconds = step.note.passed_seconds
        self.failures = step.failures
        self.probe = step.probe
        self.claimed_at = claim.now
        self.deps: dict[str, Any] = loads(claim.deps) if claim.deps else {}
        self._outages = claim.outages
        self.attempt = 1 + step.failures + step.crashes
        self.run_id = run.id
        self.agent_id = run.agent
        self.session_id = ids.unescape(run.session)
        self.account = Account()
        self.make_bid: Callable[[int], Bid | None] = lambda steps: None
        """Asked by a commit that may release so many further steps of the run."""
        self.successors: list[Successor] = []
        """The steps that such a commit claimed. The worker must run them."""
        self._bid: Bid | None = None
        self._changes = Changes()
        self._serial = 0

    @property
    def trace(self) -> RunTrace:
        """What tracing needs to know of the run."""
        return RunTrace.of(self.run)

    def emit(self, kind: str, data: Mapping[str, Any], completed_by: int | str | None = None) -> None:
        """Add an event. `completed_by` is the transcript field with its text, or with its call."""
        self._changes.events.append(present({"type": kind, "data": dumps(data), "field": completed_by}))
        if kind in ("retry", "fallback"):
            self.account.retry = data["reason"]

    def charge(self, usage: Usage) -> None:
        """Count tokens and cost against the run and its ancestors."""
        earlier = self._changes.usage
        self._changes.usage = earlier + usage if earlier else usage
        self.account.usage = usage

    def must_wait_for(self, outage: str) -> bool:
        """Whether so many steps have run into this outage that the others wait too."""
        return bool(self._outages and self._outages.get(ids.escape(outage)))

    def note_failure(self, outage: str, retry_after: float) -> None:
        """Count this attempt toward an outage."""
        self._changes.failed = {"name": ids.escape(outage), "retry_after": milliseconds(retry_after)}

    def note_recovery(self, outage: str) -> None:
        """The model has answered, which ends its outage if there was one."""
        if self._outages and ids.escape(outage) in self._outages:
            self._changes.recovered = ids.escape(outage)

    def forget_recovery(self) -> None:
        """Take back `note_recovery`."""
        self._changes.recovered = None

    def note_reached(self, offer: str) -> None:
        """Let other workers know that a model's server exists."""
        self._changes.reached = offer

    def discard_changes(self) -> None:
        """Forget all but the usage, which has been paid for."""
        self._changes = Changes(usage=self._changes.usage)

    def record(self) -> Op[bool]:
        """Write the changes so far, and keep the step."""
        return self._commit("worker/record")

    def acquire(self, gate: Gate, tokens: int = 0) -> Op[bool]:
        """Take a permit for a request of about `tokens`. If there is none, the step is parked for later."""
        return self._commit("worker/acquire", gate=gate.encode(), weight=tokens)

    def defer(
        self, seconds: float, failures: int, note: StepNote | None = None, outage: str | None = None
    ) -> Op[bool]:
        """End this attempt. The next begins after `seconds`, and finds `note`.

        With the name of an `outage`, it also waits for that to end, until the note says to give up.
        """
        self.account.delay, self.account.outage = seconds, bool(outage)
        stored = set_fields(note) if note else None
        return self._commit(
            "worker/defer",
            delay=milliseconds(seconds),
            failures=failures,
            note=stored or None,
            outage=outage and ids.escape(outage),
        )

    def pass_on(self, seconds: float) -> Op[bool]:
        """Leave the step to another worker, which gets it after `seconds`. That is no failure."""
        note = replace(self.note, passes=self.passes + 1, passed_seconds=self.passed_seconds + seconds)
        return self.defer(seconds, self.failures, note)

    def fail_run(self, reason: str, content: str | None = None) -> Op[bool]:
        """End the run as failed. `content` is the transcript field with what there is of an answer."""
        self.account.failure = reason
        return self._commit("worker/fail", error=dumps(reason), answer=content)

    def _commit_and_bid(self, name: str, most: int, **values: Any) -> Op[bool]:
        # A commit that is sent again makes the same bid, to get the steps that it may have won.
        if most and not self._bid:
            self._bid = self.make_bid(most)
        return self._commit(name, onward=self._bid and self._bid.encode(self.run_id), **values)

    def _commit(self, name: str, **values: Any) -> Op[bool]:
        # The changes stay until Redis has answered, so that a commit can be sent again after an outage.
        accepted = yield from script(
            name,
            self.namespace,
            step=self.id,
            token=self.token,
            serial=self._serial,
            **self._changes.encode(),
            **values,
        )
        self._changes = Changes()
        self._serial += 1
        if self._bid and isinstance(accepted, list):
            self.successors = [Successor(self._bid.terms, pairs(claim)) for claim in accepted]
        self.account.script, self.account.parked = name, accepted is None
        return bool(accepted)
