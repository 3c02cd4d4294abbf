"""Commands that start jobs and follow them."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from celeriac.errors import CeleriacError, ConfigError, InputError, StoreError
from celeriac.settings import ROLES
from celeriac_workers.cli.options import (
    BaseUrl,
    File,
    History,
    Json,
    Model,
    Prompt,
    PromptFile,
    RunId,
    Session,
    connected,
)
from celeriac_workers.cli.output import EXIT_FAILED, console, counted, note, print_json, print_result

if TYPE_CHECKING:
    from celeriac import Client, Result, Run
    from celeriac.config.models import Agent, ModelConfig
    from celeriac_workers.cli.inputs import Job


def run(
    file: File,
    prompt: Prompt = None,
    agent: Annotated[str | None, Option(metavar="ID", help="Default: the file's first agent.")] = None,
    session: Session = None,
    model: Model = None,
    base_url: BaseUrl = None,
    prompt_file: PromptFile = None,
    history: History = None,
    as_json: Json = False,
) -> None:
    """Run one job with live progress, starting whatever it needs."""
    from celeriac.submission import Submission
    from celeriac_workers.cli.inputs import read_prompt
    from celeriac_workers.cli.project import activate_file
    from celeriac_workers.cli.staffing import replace_model

    agents = activate_file(file, default_model=model)
    chosen = agents.get(next(iter(agents)) if agent is None else agent)
    if chosen is None:
        raise ConfigError(f"{file} has no agent {agent!r}. It has: {', '.join(agents)}")
    override = None
    if model is not None or base_url is not None:
        override = replace_model(chosen.model, model, base_url)
        note(
            f"Model: {override.provider}:{override.name}"
            + (f" at {override.base_url}" * bool(override.base_url))
        )
    job: Job = {
        "prompt": read_prompt(prompt, prompt_file),
        "session_id": session,
        "history": _history(history),
    }
    Submission(chosen.id, **job)  # Refuse before starting.
    _exit_with([_run_job(file, chosen, override, job, as_json)])


def demo(model: Model = None, base_url: BaseUrl = None, as_json: Json = False) -> None:
    """Run the bundled example. It needs no key and no server."""
    from celeriac.config import activate
    from celeriac_workers import demo as example
    from celeriac_workers.cli.staffing import replace_model

    if model is None and base_url is not None:
        raise ConfigError("--base-url needs --model")
    real = None if model is None else replace_model(None, model, base_url)
    note(
        "An agent reads Python's email package, with too little context and too few tool calls for all of it."
    )
    if real is None:
        note("The model is scripted: it is no language model. Workers, tools and storage are real.")
        note("For a real model, add --model, such as --model openai:gpt-4o-mini.")
    with example.agents_file(real) as file:
        agents = activate(file)
        job = {"prompt": example.PROMPT}
        result = _run_job(file, agents[example.AGENT_ID], None, job, as_json, ROLES)
    note(f"To see the timeline: celeriac inspect {result.run_id}")
    _exit_with([result])


def _run_job(
    file: Path,
    agent: "Agent",
    model: "ModelConfig | None",
    job: "Job",
    as_json: bool,
    roles: Sequence[str] = ("all",),
) -> "Result":
    from celeriac import Client
    from celeriac_workers.cli.progress import follow
    from celeriac_workers.cli.staffing import Staff
    from celeriac_workers.processes.stack import deployment

    with (
        deployment() as settings,
        Client(settings.redis_url) as client,
        Staff(settings, client, file, roles) as staff,
    ):
        handle = client.submit(staff.hire(agent, model), **job)
        try:
            result = follow(client, handle, ask=True, tick=staff.check)
        except KeyboardInterrupt:
            staff.hurry()
            with suppress(StoreError):
                if handle.cancel():
                    note(f"Cancelled run {handle.id}")
            raise
        print_result(result, as_json)
    return result


def submit(
    agent: Annotated[str, Argument(metavar="AGENT", help="The agent's id.")],
    prompt: Prompt = None,
    prompt_file: PromptFile = None,
    batch: Annotated[Path | None, Option(metavar="FILE", help="Jobs as JSON Lines; - is stdin.")] = None,
    session: Session = None,
    history: History = None,
    idempotency_key: Annotated[str | None, Option(metavar="KEY", help="A repeat gives the same run.")] = None,
    wait: Annotated[bool, Option("--wait", help="Wait, and print results in place of ids.")] = False,
    as_json: Json = False,
) -> None:
    """Enqueue a job, or a batch of them, and print the run ids."""
    from celeriac_workers.cli.inputs import read_batch, read_prompt

    if agent.endswith((".yaml", ".yml", ".json")) and os.path.isfile(agent):
        raise InputError(
            f"submit takes an agent's id, not a file. To run a file: celeriac run {agent} PROMPT"
        )
    job: dict[str, Any] = {"agent_id": agent, "session_id": session, "idempotency_key": idempotency_key}
    job |= {"history": _history(history), "limits": None}
    if batch is not None:
        if prompt is not None or prompt_file is not None:
            raise InputError("Give a prompt or --batch, not both")
        jobs = read_batch(batch, job)
        with connected() as client:
            _exit_with(_submit_batch(client, jobs, wait, as_json))
        return
    job["prompt"] = read_prompt(prompt, prompt_file)
    with connected() as client:
        handle = client.submit(**job)
        if wait:
            _watch(client, handle, as_json=as_json)
        else:
            _print_id(handle, as_json)
            _warn_if_unstaffed(client)


def watch(
    run_id: RunId, as_json: Annotated[bool, Option("--json", help="Print the events as JSON Lines.")] = False
) -> None:
    """Follow a run from its start to its end."""
    with connected() as client:
        _watch(client, client.run(run_id), events_as_json=as_json)


def _watch(client: "Client", handle: "Run", *, as_json: bool = False, events_as_json: bool = False) -> None:
    from celeriac_workers.cli.progress import follow

    result = follow(client, handle, as_json=events_as_json)
    if not events_as_json:
        print_result(result, as_json)
    _exit_with([result])


def _submit_batch(
    client: "Client", jobs: list[tuple[int, "Job"]], wait: bool, as_json: bool
) -> list["Result"]:
    from rich.progress import MofNCompleteColumn, Progress

    out = console(stderr=True)
    handles: list[Run] = []
    results = []
    with Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=out,
        disable=not out.is_interactive,
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        for number, job in bar.track(jobs, description="Submitting"):
            try:
                handles.append(client.submit(**job))
            except CeleriacError as error:
                done = f"{counted(len(handles), 'job')} before it went in" if handles else "Nothing went in"
                raise type(error)(f"Batch line {number}: {error}. {done}") from None
            if not wait:
                _print_id(handles[-1], as_json)
        _warn_if_unstaffed(client)
        for handle in bar.track(handles, description="Running") if wait else ():
            results.append(result := handle.result())
            print_json(result)
    failed = sum(result.status != "completed" for result in results)
    outcome = f": {len(results) - failed:,} completed, {failed:,} did not" if wait else ""
    note(f"Submitted {counted(len(handles), 'job')}{outcome}.")
    return results


def _print_id(handle: "Run", as_json: bool) -> None:
    if as_json:
        print_json({"run_id": handle.id, "session_id": handle.session_id})
    else:
        print(handle.id)


def _warn_if_unstaffed(client: "Client") -> None:
    if not client.overview().workers:
        note("No worker is running. Jobs wait for `celeriac up FILE` or `celeriac worker FILE`.")


def _history(path: Path | None) -> list[dict[str, Any]] | None:
    from celeriac.history import read_history

    return None if path is None else read_history(path)


def _exit_with(results: Sequence["Result"]) -> None:
    if any(result.status != "completed" for result in results):
        raise Exit(EXIT_FAILED)
