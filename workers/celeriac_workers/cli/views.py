"""Commands that show the deployment and its runs."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from celeriac.errors import InputError, NotFoundError
from celeriac_workers.cli.options import Json, OfAgent, RunId, WithMetadata, WithStatus, connected
from celeriac_workers.cli.output import STATUS_STYLES, console, note, print_json, table, to_json
from celeriac_workers.monitoring.wording import (
    call_text,
    cost,
    counted,
    duration,
    harmless,
    line,
    spent,
    standing,
    why_it_waits,
)

if TYPE_CHECKING:
    from celeriac import Run
    from celeriac.results import Overview, RunInfo


def status(
    run_id: Annotated[str | None, Argument(metavar="RUN", help="A run's id.")] = None, as_json: Json = False
) -> None:
    """Show one run, or the workers and queues."""
    with connected() as client:
        if run_id is not None:
            _show_run(client.run(run_id), as_json)
        elif as_json:
            print_json(client.overview())
        else:
            _show_overview(client.overview())


def runs(
    limit: Annotated[int, Option(metavar="N", help="How many.")] = 20,
    session: Annotated[str | None, Option(metavar="ID", help="Only this session's.")] = None,
    status: WithStatus = None,
    agent: OfAgent = None,
    metadata: WithMetadata = None,
    before: Annotated[str | None, Option(metavar="RUN", help="Only older runs: the next page.")] = None,
    as_json: Json = False,
) -> None:
    """List the newest runs."""
    from rich.text import Text

    from celeriac._support.pairs import read_pairs
    from celeriac_workers.cli.bulk import Filters

    filters = Filters(status, agent, read_pairs("--metadata", metadata))
    with connected() as client:
        found = filters.page(client, limit, session, before)
    if as_json:
        print_json(found)
        return
    grid = table("Run", "Agent", "Session", "Status", ">Age", ">Turns", ">Tokens", ">Cost")
    grid.columns[0].no_wrap = True
    for info in found:
        names = info.id, line(info.agent_id, 30), line(info.session_id, 40)
        state = Text(info.status, STATUS_STYLES.get(info.status, ""))
        figures = duration(time.time() - info.created_at), str(info.turns), f"{info.usage.total_tokens:,}"
        grid.add_row(*names, state, *figures, cost(info.usage))
    console().print(grid if found else "No runs.")


def inspect(
    run_id: RunId,
    everything: Annotated[bool, Option("--all", help="Every row of a long run.")] = False,
    as_json: Json = False,
) -> None:
    """Draw a run's timeline, and its context size per turn."""
    from celeriac_workers.cli.timeline import draw_steps, draw_turns
    from celeriac_workers.monitoring.timeline import build

    with connected() as client:
        run = client.run(run_id)
        info = run.info()
        timeline = build(run.events(follow=False), info.finished_at or time.time())
    if as_json:
        print_json({"run": info, "steps": timeline.steps, "turns": timeline.turns})
        return
    _show_heading(info)
    out = console()
    if timeline.steps:
        out.print("", draw_steps(timeline.steps, out.width, everything))
    if timeline.turns:
        out.print("", draw_turns(timeline.turns, out.width, everything))


def export(
    name: Annotated[str, Argument(metavar="SESSION", help="A session's id, or the id of one of its runs.")],
    output: Annotated[Path | None, Option("--output", "-o", metavar="FILE", help="Default: stdout.")] = None,
    as_json: Annotated[bool, Option("--json", help="The default, and the only format.")] = True,
) -> None:
    """Print a session's transcript as OpenAI-format messages."""
    from celeriac.history import to_openai

    with connected() as client:
        session_id = name
        if not client.runs(1, name):
            try:
                session_id = client.run(name).session_id
            except NotFoundError:
                raise NotFoundError(f"No session or run has the id {name!r}") from None
        messages = to_openai(client.session(session_id).transcript())
    if output is None:
        print_json(messages, indent=2)
        return
    try:
        output.write_text(to_json(messages, indent=2) + "\n")
    except OSError as error:
        raise InputError(f"Cannot write {output}: {error.strerror}") from None
    note(f"Wrote {counted(len(messages), 'message')} to {output}")


def _show_heading(info: "RunInfo") -> None:
    from rich.text import Text

    state = standing(info)
    if info.retry_at:
        state += f", next attempt in {duration(info.retry_at - time.time())}"
    names = f"  agent {line(info.agent_id)}, session {line(info.session_id)}"
    names += f", delegated by {info.parent_id}" if info.parent_id else ""
    title = Text.assemble((f"Run {info.id} ", "bold"), (state, STATUS_STYLES.get(info.status, "")), names)
    console().print(title, soft_wrap=True)
    took = duration((info.finished_at or time.time()) - info.created_at)
    print(
        f"{took}, {counted(info.turns, 'turn')}, {counted(info.tool_calls, 'tool call')}, {spent(info.usage)}"
    )
    if info.metadata:
        print("Metadata:", line(", ".join(f"{key}={value}" for key, value in info.metadata.items())))
    if info.error:
        print(f"Error: {line(info.error)}")


def _show_run(run: "Run", as_json: bool) -> None:
    from dataclasses import asdict

    info = run.info()
    pending = run.pending_approvals()
    calls = run.pending_calls()
    reason = _last_retry_reason(run) if info.waiting_for == "retry" else None
    result = run.result() if info.status == "completed" else None
    if as_json:
        answer = {"content": result and result.content, "output": result and result.output}
        waits = {"pending_approvals": pending, "pending_calls": calls, "retry_reason": reason}
        print_json({**asdict(info), **answer, **waits})
        return
    _show_heading(info)
    if why := why_it_waits(info):
        print(why + (f" The last reason: {line(reason)}" if reason else ""))
    for approval in pending:
        print(f"Waits for approval: {approval.execution_id} {call_text(approval.name, approval.args)}")
    for call in calls:
        print(f"Waits for a result: {call.execution_id} {call_text(call.name, call.args)}")
    if result:
        print(f"\n{harmless(result.content)}")


def _last_retry_reason(run: "Run") -> str | None:
    """None for a run that has not failed itself, and waits out an outage that others found."""
    reason = None
    for event in run.events(follow=False):
        if event.type == "retry":
            reason = event.data["reason"]
    return reason


def _show_overview(overview: "Overview") -> None:
    out = console()
    workers = table("Worker", "Queues", ">Busy", "State")
    for worker in overview.workers:
        state = "consuming" if worker.consuming else "not consuming"
        queues = line(", ".join(worker.queues))
        workers.add_row(line(worker.name), queues, f"{worker.active}/{worker.concurrency}", state)
    out.print(workers if overview.workers else "No workers.")
    grid = table("Queue", ">Depth", ">Oldest wait", ">Workers", ">Runs to start")
    for queue in overview.queues:
        wait = duration(queue.oldest_wait) if queue.depth else "-"
        grid.add_row(
            line(queue.name), f"{queue.depth:,}", wait, str(queue.workers), f"{queue.waiting_runs:,}"
        )
    out.print("", grid)

    def total(name: str) -> int:
        return int(overview.totals.get(name, 0))

    ended = ", ".join(f"{total(f'runs_{name}'):,} {name}" for name in ("completed", "failed", "cancelled"))
    dollars = f", ${overview.totals['cost']:.4f}" if overview.totals.get("cost") else ""
    print(f"\nRuns: {ended}. {counted(total('compactions'), 'compaction')}.")
    print(f"Tokens: {total('input_tokens'):,} in, {total('output_tokens'):,} out{dollars}.")
    for queue in overview.queues:
        if queue.depth and not queue.workers:
            out.print(f"{line(queue.name)} has work and no worker.", style="bold yellow")
