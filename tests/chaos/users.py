"""The people around the jobs: they submit, cancel, steer, approve and retry, through every outage."""

import contextlib
import random
import time

from celeriac import NotFoundError, StateError, StoreUnavailableError
from celeriac.results import FINAL_STATUSES

STEERING = "Go faster"


class Users:
    def __init__(self, client, jobs, seed):
        self._client = client
        self._jobs = [job for job in jobs if job.kind != "child"]
        self._seed = seed
        self._submitted = 0
        self._watched = []

    def act(self, progress):
        """Submit up to this share of the jobs, and look after those that need it."""
        with contextlib.suppress(StoreUnavailableError):
            while self._submitted < progress * len(self._jobs):
                self._submit(self._jobs[self._submitted])
                self._submitted += 1
            for entry in [entry for entry in self._watched if entry[1] <= time.monotonic()]:
                job = entry[0]
                if getattr(self, f"_{job.kind}")(job, self._client.run(job.run_id)):
                    self._watched.remove(entry)

    @property
    def done(self):
        return self._submitted == len(self._jobs) and not self._watched

    def _submit(self, job):
        key = f"job-{job.number}"
        job.run_id = self._client.submit(
            job.agent, job.prompt, session_id=job.session, idempotency_key=key
        ).id
        if job.kind in ("cancel", "steer", "retry", "approval"):
            delay = random.Random(f"{self._seed} {key}").uniform(0, 2)
            self._watched.append((job, time.monotonic() + delay))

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
        if (status := run.status()) == "failed":
            job.retried = True
            run.retry()
        return job.retried or status in FINAL_STATUSES

    def _approval(self, job, run):
        for approval in run.pending_approvals()[:1]:
            key = approval.args["key"]
            job.decisions[key] = random.Random(f"{self._seed} {key}").random() < 0.7
            with contextlib.suppress(NotFoundError):
                (run.approve if job.decisions[key] else run.deny)(approval.execution_id)
        return run.status() in FINAL_STATUSES
