"""Commands that act on one run."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from celeriac.errors import InputError, StateError
from celeriac_workers.cli.options import RunId, connected
from celeriac_workers.cli.output import call_text, note

if TYPE_CHECKING:
    from celeriac import Run

ExecutionId = Annotated[str | None, Argument(metavar="EXECUTION_ID", help="As `status RUN` lists it.")]
Every = Annotated[bool, Option("--all", help="Every call that waits now.")]


def cancel(run_id: RunId) -> None:
    """Cancel a run, and those it delegated to."""
    with connected() as client:
        run = client.run(run_id)
        note(f"Cancelled {run.id}" if run.cancel() else f"Run {run.id} had already ended: {run.status()}")


def retry(run_id: RunId) -> None:
    """Resume a failed run from its last committed step."""
    with connected() as client:
        client.run(run_id).retry()
        note(f"Resumed {run_id}")


def steer(run_id: RunId, text: Annotated[str, Argument(metavar="TEXT", help="The message.")]) -> None:
    """Add a user message before a run's next model call."""
    with connected() as client:
        client.run(run_id).steer(text)
        note(f"Sent to {run_id}")


def approve(run_id: RunId, execution_id: ExecutionId = None, every: Every = False) -> None:
    """Let a waiting tool call run."""
    with connected() as client:
        run = client.run(run_id)
        for chosen in _choose(run, execution_id, every):
            run.approve(chosen)
            note(f"Approved {chosen}")


def deny(
    run_id: RunId,
    execution_id: ExecutionId = None,
    reason: Annotated[str, Option(metavar="TEXT", help="What the model is told.")] = "",
    every: Every = False,
) -> None:
    """Refuse a waiting tool call."""
    with connected() as client:
        run = client.run(run_id)
        for chosen in _choose(run, execution_id, every):
            run.deny(chosen, reason)
            note(f"Denied {chosen}")


def _choose(run: "Run", execution_id: str | None, every: bool) -> list[str]:
    if execution_id is not None:
        if every:
            raise InputError("Give an execution id or --all, not both")
        return [execution_id]
    if not (pending := run.pending_approvals()):
        raise StateError(f"No call of run {run.id} waits for approval; its status is {run.status()}")
    if not every:
        listed = "; ".join(f"{each.execution_id} {call_text(each.name, each.args, 60)}" for each in pending)
        raise InputError(f"Give an execution id or --all. These calls wait: {listed}")
    return [each.execution_id for each in pending]
