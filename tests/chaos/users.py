"""The people around the jobs: they submit, follow, cancel, steer, approve, resolve and retry, through every outage."""

import contextlib
import random
import time
from datetime import UTC, datetime, timedelta

from celeriac import NotFoundError, StateError, StoreUnavailableError
from celeriac.results import FINAL_STATUSES

STEERING = "Go faster"
EDITED = "-edited"
ANSWER = " was answered"
_LOOK_SECONDS = 0.2
_MOST_FOLLOWED = 25


def pages(client, size, **filters):
    """Every run that matches, read a page at a time."""
    before = None
    while page := client.runs(size, before=before, **filters):
        yield from page
        before = page[-1].id


class Users:
    def __init__(self, client, jobs, seed, open_gate):
        self.jobs = [job for job in jobs if job.kind != "child"]
        self._client = client
        self._seed = seed
        self._open_gate = open_gate
        self._submitted = 0
        self._by_run = {}
        self._watched = []
        self._following = []
        self._follow_at = 0
        self._carers = {
            "cancel": self._cancel,
            "steer": self._steer,
            "retry": self._retry,
            "approval": self._decide,
            "disputed": self._decide,
            "deferred": self._resolve,
        }

    def act(self, count):
        """Submit the jobs up to this number, and look after those that need it."""
        with contextlib.suppress(StoreUnavailableError):
            for job in self.jobs[self._submitted :]:
                # Ranked jobs come together, so that they have to wait.
                if job.number >= count and not job.kind == self.jobs[job.number - 1].kind == "ranked":
                    break
                self._submit(job)
                self._submitted += 1
        with contextlib.suppress(StoreUnavailableError):
            for entry in [entry for entry in self._watched if entry[1] <= time.monotonic()]:
                job, entry[1] = entry[0], time.monotonic() + _LOOK_SECONDS
                if self._carers[job.kind](job, self._client.run(job.run_id)):
                    self._watched.remove(entry)
        if self._follow_at <= time.monotonic():
            with contextlib.suppress(StoreUnavailableError):
                self._following = [job for job in self._following if not self._follow(job)]
            self._follow_at = time.monotonic() + _LOOK_SECONDS

    @property
    def done(self):
        return self._submitted == len(self.jobs) and not self._watched

    def cancel_the_metered(self):
        """More of them come than their model's limit lets through."""
        for info in pages(self._client, 5, status="waiting", agent_id="metered"):
            if info.waiting_for == "limit":
                self._cancel(self._by_run[info.id], self._client.run(info.id))

    def _submit(self, job):
        key = f"job-{job.number}"
        if job.eta_seconds:
            job.options.setdefault("eta", datetime.now(UTC) + timedelta(seconds=job.eta_seconds))
        job.run_id = self._client.submit(
            job.agent, job.prompt, session_id=job.session, idempotency_key=key, **job.options
        ).id
        self._by_run[job.run_id] = job
        if job.number % 2 and len(self._following) < _MOST_FOLLOWED:
            self._following.append(job)
        if job.kind in self._carers:
            delay = random.Random(f"{self._seed} {key}").uniform(0, 2)
            self._watched.append([job, time.monotonic() + delay])

    def _follow(self, job):
        """Resumes from the last event each time. Returns whether the run has ended."""
        with contextlib.suppress(TimeoutError):
            for event in self._client.run(job.run_id).events(
                job.followed[-1].id if job.followed else None, timeout=0
            ):
                job.followed.append(event)
            return True
        return False

    def _cancel(self, job, run):
        run.cancel()
        job.cancelled = run.status() == "cancelled"
        return True

    def _steer(self, job, run):
        # After an outage nobody knows whether the message arrived, and sending it again could double it.
        with contextlib.suppress(StateError, StoreUnavailableError):
            run.steer(STEERING)
            job.steered = True
        return True

    def _retry(self, job, run):
        if (status := run.status()) != "failed":
            return job.retried or status in FINAL_STATUSES
        failed = pages(self._client, 2, status="failed", metadata={"kind": "retry"})
        for run_id in (info.id for info in failed) if job.featured else [run.id]:
            # A run is not known here while its `submit` is to be sent again.
            if run_id in self._by_run:
                self._by_run[run_id].retried = True
                self._client.run(run_id).retry()
        return False

    def _decide(self, job, run):
        for approval in run.pending_approvals()[:1]:
            key = approval.args["key"]
            choices = ["deny", "approve", "edit" if job.featured else "approve"]
            job.decisions[key] = decision = random.Random(f"{self._seed} {key}").choice(choices)
            with contextlib.suppress(NotFoundError):
                if decision == "deny":
                    run.deny(approval.execution_id)
                else:
                    edited = {**approval.args, "key": key + EDITED} if decision == "edit" else None
                    run.approve(approval.execution_id, edited)
        return run.status() in FINAL_STATUSES

    def _resolve(self, job, run):
        """Answers each call twice: as it starts, once it waits, or after its time-out."""
        has_ended = run.status() in FINAL_STATUSES
        waiting = {call.execution_id for call in run.pending_calls()}
        for event in run.events(follow=False):
            if event.type != "tool_call" or event.data["phase"] != "start":
                continue
            name, key = event.data["execution_id"], event.data["args"]["key"]
            is_time = {"early": True, "late": name in waiting, "never": has_ended}
            if is_time[event.data["args"]["answered"]]:
                for value in (key + ANSWER, "A second answer"):
                    with contextlib.suppress(NotFoundError):
                        run.resolve(name, value)
                        job.answers.setdefault(key, []).append(value)
                self._open_gate(key)
        return has_ended
