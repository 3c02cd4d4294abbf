"""Hands on the step of a pool process that has died, without waiting for its lease."""

import contextlib
from collections.abc import Sequence
from typing import Any

from celery import signals
from celery.exceptions import WorkerLostError

from celeriac.errors import StoreError
from celeriac_tasks.runtime.calling import in_background
from celeriac_tasks.runtime.services import Runtime
from celeriac_workers.celery_app.tasks import TASK_NAMES


def watch_pool(runtime: Runtime) -> None:
    """Listen in a prefork pool's parent, which is where Celery reports such a death."""

    def end_lease(step_id: str) -> None:
        with contextlib.suppress(StoreError):
            runtime.redis.run(
                runtime.deployment.end_leases(runtime.holder, runtime.settings.lease_seconds, step_id)
            )

    def on_failure(sender: Any, exception: BaseException, args: Sequence[str], **_: Any) -> None:
        if isinstance(exception, WorkerLostError) and sender.name in TASK_NAMES:
            in_background(lambda: end_lease(args[0]))

    signals.task_failure.connect(on_failure, weak=False)
