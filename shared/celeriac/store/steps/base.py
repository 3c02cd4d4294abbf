"""What all steps share: gathering changes, and the commits that any step can make."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from celeriac._support.codec import dumps, usage_to_dict
from celeriac.messages import Usage
from celeriac.store import ids
from celeriac.store.records import RunRecord, StepNote, StepRecord, set_fields
from celeriac.store.scripts import Op, milliseconds, present, script
from celeriac.store.traces import RunTrace

_MOST_USAGE = 10**10


def new_token() -> str:
    """A fencing token. Random, not counted: a counter could repeat after a failover that loses writes."""
    return os.urandom(8).hex()


@dataclass(frozen=True, slots=True)
class Gate:
    """A cluster-wide limit, shared by the steps that give the same name."""

    name: str
    concurrency: int | None = None
    per_minute: int | None = None

    def encode(self) -> dict[str, Any]:
        """As a step's record holds it."""
        return present({"name": ids.escape(self.name), "limit": self.concurrency, "rate": self.per_minute})


@dataclass(slots=True)
class Changes:
    """What a step has done since its last commit. `apply_changes` in Lua writes it."""

    transcript: dict[int | str, bytes] = field(default_factory=dict)
    """Fields of the transcript, as JSON."""
    session: dict[str, bytes] = field(default_factory=dict)
    """Fields of the session's hash."""
    run: dict[str, Any] = field(default_factory=dict)
    """Fields of the run's record. False removes one."""
    events: list[dict[str, Any]] = field(default_factory=list)
    usage: Usage | None = None
    parts_used: bool = False
    """Whether the outcomes of the last round of summary steps can go."""

    def encode(self) -> dict[str, Any]:
        """As a script's input."""
        values = {name: value for name in self.__slots__ if (value := getattr(self, name))}
        if self.usage:
            # A provider's figures are not trusted: NaN or infinity would stop the commit halfway.
            amounts = usage_to_dict(self.usage).items()
            values["usage"] = {name: min(amount, _MOST_USAGE) for name, amount in amounts if amount >= 0}
        return values


class Step:
    """A claimed step. Changes gather here and go out with the next commit.

    Each commit returns False if the claim is gone, and has then written nothing.
    """

    def __init__(self, namespace: str, run: RunRecord, step: StepRecord) -> None:
        self.namespace = namespace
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
        self.attempt = 1 + step.failures + step.crashes
        self.run_id = run.id
        self.agent_id = run.agent
        self.session_id = ids.unescape(run.session)
        self._changes = Changes()
        self._serial = 0

    @property
    def trace(self) -> RunTrace:
        """What tracing needs to know of the run."""
        return RunTrace.of(self.run)

    def emit(self, kind: str, data: Mapping[str, Any], completed_by: int | str | None = None) -> None:
        """Add an event. `completed_by` is the transcript field with its text, or with its call."""
        self._changes.events.append(present({"type": kind, "data": dumps(data), "field": completed_by}))

    def charge(self, usage: Usage) -> None:
        """Count tokens and cost against the run and its ancestors."""
        earlier = self._changes.usage
        self._changes.usage = earlier + usage if earlier else usage

    def discard_changes(self) -> None:
        """Forget all but the usage, which has been paid for."""
        self._changes = Changes(usage=self._changes.usage)

    def record(self) -> Op[bool]:
        """Write the changes so far, and keep the step."""
        return self._commit("worker/record")

    def acquire(self, gate: Gate) -> Op[bool]:
        """Take a permit for one request. If there is none, the step is parked and runs again later."""
        return self._commit("worker/acquire", gate=gate.encode())

    def defer(self, seconds: float, failures: int, note: StepNote | None = None) -> Op[bool]:
        """End this attempt. The next begins after `seconds`, and finds `note`."""
        stored = set_fields(note) if note else None
        return self._commit(
            "worker/defer", delay=milliseconds(seconds), failures=failures, note=stored or None
        )

    def pass_on(self, seconds: float) -> Op[bool]:
        """Leave the step to another worker, which gets it after `seconds`. That is no failure."""
        note = replace(self.note, passes=self.passes + 1, passed_seconds=self.passed_seconds + seconds)
        return self.defer(seconds, self.failures, note)

    def fail_run(self, reason: str) -> Op[bool]:
        """End the run as failed."""
        return self._commit("worker/fail", error=dumps(reason))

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
        return bool(accepted)
