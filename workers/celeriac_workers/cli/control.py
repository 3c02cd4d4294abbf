"""Commands that act on runs."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from celeriac.errors import InputError, StateError
from celeriac_workers.cli.options import Attach, OfAgent, RunId, WithMetadata, WithStatus, as_typed, connected
from celeriac_workers.cli.output import note
from celeriac_workers.monitoring.wording import call_text

if TYPE_CHECKING:
    from celeriac import Run
    from celeriac_workers.cli.bulk import Filters

ExecutionId = Annotated[str | None, Argument(metavar="EXECUTION_ID", help="As `status RUN` lists it.")]
Every = Annotated[bool, Option("--all", help="Every call that waits now.")]
OneRun = Annotated[str | None, Argument(metavar="RUN", help="A run's id. Or give filters.")]
Yes = Annotated[bool, Option("--yes", "-y", help="Act on every match without asking.")]


def cancel(
    run_id: OneRun = None,
    status: WithStatus = None,
    agent: OfAgent = None,
    metadata: WithMetadata = None,
    yes: Yes = False,
) -> None:
    """Cancel a run or every match, and those they delegated to."""
    from celeriac_workers.cli.bulk import cancel_all

    filters = _filters(run_id, status, agent, metadata)
    with connected() as client:
        if run_id is None:
            cancel_all(client, filters, yes)
            return
        run = client.run(run_id)
        note(f"Cancelled {run.id}" if run.cancel() else f"Run {run.id} had already ended: {run.status()}")


def retry(
    run_id: OneRun = None,
    status: WithStatus = None,
    agent: OfAgent = None,
    metadata: WithMetadata = None,
    yes: Yes = False,
) -> None:
    """Resume a failed run, or every match, where it stopped."""
    from celeriac_workers.cli.bulk import retry_all

    filters = _filters(run_id, status, agent, metadata)
    with connected() as client:
        if run_id is None:
            retry_all(client, filters, yes)
            return
        client.run(run_id).retry()
        note(f"Resumed {run_id}")


def _filters(
    run_id: str | None, status: str | None, agent: str | None, metadata: list[str] | None
) -> "Filters":
    from celeriac._support.pairs import read_pairs
    from celeriac_workers.cli.bulk import Filters

    filters = Filters(status, agent, read_pairs("--metadata", metadata))
    if run_id is None and filters == Filters():
        raise InputError("Give a run's id, or choose runs with --status, --agent or --metadata")
    if run_id is not None and filters != Filters():
        raise InputError("Give a run's id or filters, not both")
    if status == "":
        raise InputError("--status is empty")
    return filters


def steer(run_id: RunId, text: Annotated[str, Argument(metavar="TEXT", help="The message.")]) -> None:
    """Add a user message before a run's next model call."""
    with connected() as client:
        client.run(run_id).steer(as_typed(text))
        note(f"Sent to {run_id}")


def approve(
    run_id: RunId,
    execution_id: ExecutionId = None,
    every: Every = False,
    args: Annotated[
        str | None, Option(metavar="JSON", help="All of the arguments, in place of the model's.")
    ] = None,
) -> None:
    """Let a waiting tool call run."""
    from celeriac_workers.cli.inputs import read_object

    if args is not None and every:
        raise InputError("--args is for one call: give its execution id, and not --all")
    edited = None if args is None else read_object("--args", as_typed(args))
    with connected() as client:
        run = client.run(run_id)
        for chosen in _choose(run, execution_id, every):
            run.approve(chosen, edited)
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
            run.deny(chosen, as_typed(reason))
            note(f"Denied {chosen}")


def resolve(
    run_id: RunId,
    execution_id: Annotated[str, Argument(metavar="EXECUTION_ID", help="As `status RUN` lists it.")],
    value: Annotated[str | None, Argument(metavar="VALUE", help="What the model gets.")] = None,
    error: Annotated[str | None, Option(metavar="TEXT", help="In place of a value, why it failed.")] = None,
    attach: Attach = None,
) -> None:
    """Give a deferred tool call its result."""
    from celeriac.attachments import Attachment

    if attach and error is not None:
        raise InputError("Give --attach or --error, not both")
    text, files = as_typed(value), [Attachment.from_path(path) for path in attach or ()]
    answer = [text, *files] if text and files else files or text
    with connected() as client:
        client.run(run_id).resolve(execution_id, answer, error=as_typed(error))
        note(f"Resolved {execution_id}")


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
