"""The task `celeriac.submit`, with which beat, chains and any Celery client can start jobs."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from celery import Celery, Task
from celery.worker.request import Request

if TYPE_CHECKING:
    from celeriac_tasks.runtime.services import Runtime

# Flower, events and logs show these in place of the arguments, which hold prompts and deps.
_SHOWN = {"argsrepr": "(...)", "kwargsrepr": "{...}"}


class _DiscreetRequest(Request):  # type: ignore[misc]
    """Hides the arguments in the worker, since a sender that knows the task only by name has not."""

    def __init__(
        self, message: Any, *args: Any, headers: Mapping[str, Any] | None = None, **kwargs: Any
    ) -> None:
        super().__init__(message, *args, headers={**(headers or message.headers), **_SHOWN}, **kwargs)

    def info(self, safe: bool = False) -> Any:
        """What `celery inspect` and Flower are told of a task that is waiting or running."""
        return {**super().info(safe), "args": [], "kwargs": {}}


class _DiscreetTask(Task):  # type: ignore[misc]
    Request = _DiscreetRequest

    def apply_async(
        self, args: Sequence[Any] | None = None, kwargs: Any = None, *more: Any, **options: Any
    ) -> Any:
        """Send the task. Its `task-sent` event does not show the arguments."""
        return super().apply_async(args, kwargs, *more, **{**options, **_SHOWN})


def add_submit_task(app: Celery, runtime: Callable[[], "Runtime"]) -> None:
    """Register the task with `app`. `runtime` is not called until it runs."""

    def submit(task: Task, *args: Any, **options: Any) -> str:
        """Takes the arguments of `Client.submit`, and returns the run's id."""
        from celeriac.attachments.json_form import from_json
        from celeriac.store import runs
        from celeriac.submission import Submission

        if len(args) == 1 and "agent_id" in options:
            args = (options.pop("agent_id"), *args)  # In a chain, the task before has made the prompt.
        if options.get("attachments") is not None:
            options["attachments"] = from_json(options["attachments"])
        # A broker may deliver the task twice.
        options["idempotency_key"] = options.get("idempotency_key") or f"task {task.request.id}"
        loaded = runtime()
        run_id, _ = loaded.store(runs.submit, loaded.settings.namespace, Submission(*args, **options))
        return run_id

    app.task(
        name="celeriac.submit", base=_DiscreetTask, bind=True, shared=False, typing=False, acks_late=True
    )(submit)
