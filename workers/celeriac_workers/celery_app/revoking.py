"""Revoking a step's task cancels its run."""

import re
from collections.abc import Iterable
from typing import Any

from celery import Celery, signals

from celeriac.errors import NotFoundError, StoreError
from celeriac.store.runs import RunOps
from celeriac_tasks.runtime.calling import in_background
from celeriac_tasks.runtime.logs import log_failure, logger
from celeriac_tasks.runtime.services import Runtime
from celeriac_workers.celery_app import private
from celeriac_workers.celery_app.tasks import TASK_NAMES

# A step's id and the time of its message, as `publish` in Lua joins them.
_TASK_ID = re.compile(r"(?P<run>[a-z2-7]{12})-[tf]?\d+(\.[a-z]+\d+)?-\d+")


def cancel_runs(runtime: Runtime, task_ids: Iterable[object]) -> None:
    """Cancel the runs of these tasks, waiting out any outage. Other tasks' ids are skipped."""
    found = filter(None, (_TASK_ID.fullmatch(str(task_id)) for task_id in task_ids))
    for run_id, task_id in {each["run"]: each[0] for each in found}.items():
        try:
            if runtime.store(RunOps(runtime.settings.namespace, run_id).cancel):
                logger.info("Cancelled run %s, as its task %s was revoked", run_id, task_id)
        except NotFoundError:
            continue  # It is deleted, or another deployment's.
        except StoreError as error:
            log_failure(f"Cancelling run {run_id} failed", error)


def watch_revocations(app: Celery, runtime: Runtime) -> None:
    """Every worker hears a revocation and cancels, since the task may be in a queue, anywhere, or over."""

    def on_command(arguments: dict[str, Any]) -> None:
        given = arguments.get("task_id")
        task_ids = list(given) if isinstance(given, list | tuple | set) else [given]
        in_background(lambda: cancel_runs(runtime, task_ids))

    def on_discarded(request: Any, terminated: bool, **_: Any) -> None:
        # A worker also learns of revocations from its peers and its state file.
        if not terminated:
            in_background(lambda: cancel_runs(runtime, [request.id]))

    private.before_commands(("revoke", "terminate"), on_command)
    for name in TASK_NAMES:
        task = app.tasks[name]
        task.cancel_runs = lambda task_ids: cancel_runs(runtime, task_ids)
        signals.task_revoked.connect(on_discarded, sender=task, weak=False, dispatch_uid=name)
