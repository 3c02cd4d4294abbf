"""Waiting out a provider's throttling or outage, together with every other step on that model."""

import time
from dataclasses import replace
from typing import Any

from celeriac._support.bounds import MAX_WAIT_SECONDS
from celeriac_tasks.policies.retries import backoff
from celeriac_tasks.providers.base import ProviderError
from celeriac_tasks.runtime.job import Job
from celeriac_tasks.runtime.logs import describe
from celeriac_tasks.runtime.models import Chain


def join(job: Job[Any], chain: Chain) -> bool:
    """If the models are known to be down, park the step without asking them. Returns whether it was parked."""
    step = job.step
    if (
        step.probe
        or not chain.retry_seconds
        or not step.must_wait_for(chain.outage)
        or has_waited_enough(job)
    ):
        return False
    note = replace(step.note, retries=0, give_up=_give_up(job, chain))
    job.commit(step.defer, 0, step.failures, note, chain.outage)
    return True


def is_worth_waiting_for(job: Job[Any], chain: Chain, error: ProviderError) -> bool:
    """Whether time may cure this error. An address that has never answered is more likely to be wrong."""
    if not chain.retry_seconds or error.kind not in ("throttled", "transient") or error.source == "reply":
        return False
    runtime = job.runtime
    return error.source == "service" or any(
        runtime.store(runtime.deployment.was_offered, model.key) for model in chain.models
    )


def count(job: Job[Any], chain: Chain, error: ProviderError) -> None:
    """Count a failure of the whole chain toward its outage."""
    job.step.note_failure(chain.outage, min(max(error.retry_after or 0, 0), MAX_WAIT_SECONDS))


def has_waited_enough(job: Job[Any]) -> bool:
    """Whether the step's `retry_seconds` are over."""
    return bool(0 < job.step.note.give_up <= _now(job))


def wait(job: Job[Any], chain: Chain, error: ProviderError) -> None:
    """End a failed attempt. The next comes when the outage is over, or as a probe of it."""
    give_up = _give_up(job, chain)
    # A probe is paced by the outage. Any other waits a little first, or it could fail in a tight loop.
    seconds = 0 if job.step.probe else min(backoff(1, error.retry_after), (give_up - _now(job)) / 1000)
    note = replace(job.step.note, retries=0, give_up=give_up)
    job.retry_later(describe(error), max(seconds, 0), note, chain.outage)


def _give_up(job: Job[Any], chain: Chain) -> int:
    return int(job.step.note.give_up or _now(job) + chain.retry_seconds * 1000)


def _now(job: Job[Any]) -> int:
    """Redis's time, which all workers share."""
    return int(job.step.claimed_at + (time.monotonic() - job.lease.asked_at) * 1000)
