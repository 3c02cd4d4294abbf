"""Commands that start jobs and follow them."""

import os
import shlex
import shutil
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from celeriac.errors import ConfigError, InputError, StoreError
from celeriac.settings import ROLES
from celeriac_workers.cli.options import (
    Attach,
    BaseUrl,
    Deps,
    DepsFile,
    File,
    History,
    Instructions,
    Json,
    Limits,
    Metadata,
    Model,
    Prompt,
    PromptFile,
    RunId,
    Session,
    connected,
)
from celeriac_workers.cli.output import EXIT_FAILED, note, print_json, print_result, warn_if_unstaffed

if TYPE_CHECKING:
    from celeriac import Client, Result, Run
    from celeriac.config.models import Agent, ModelConfig
    from celeriac_workers.cli.batches.entries import Job


def run(
    file: File,
    prompt: Prompt = None,
    agent: Annotated[str | None, Option(metavar="ID", help="Default: the file's first agent.")] = None,
    session: Session = None,
    model: Model = None,
    base_url: BaseUrl = None,
    prompt_file: PromptFile = None,
    history: History = None,
    deps: Deps = None,
    deps_file: DepsFile = None,
    metadata: Metadata = None,
    instructions: Instructions = None,
    limits: Limits = None,
    attach: Attach = None,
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
    _check_stdin(deps_file, _prompt_source(prompt, prompt_file))
    job = _shared_arguments(session, history, deps, deps_file, metadata, instructions, limits, attach)
    job["prompt"] = read_prompt(prompt, prompt_file, allow_blank=bool(attach))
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
        note("For a real model, add --model, such as --model openai:gpt-5.4-mini.")
    with example.agents_file(real) as file:
        agents = activate(file)
        job = {"prompt": example.PROMPT}
        result = _run_job(file, agents[example.AGENT_ID], None, job, as_json, ROLES)
    note(f"To see the timeline: {_program()} inspect {result.run_id}")
    _exit_with([result])


def _program() -> str:
    """What to type for this program. `make demo` runs it from an environment that is not on the PATH."""
    if Path(sys.argv[0]).name == "celeriac" and not shutil.which("celeriac"):
        return shlex.quote(sys.argv[0])
    return "celeriac"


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
            result = follow(client, handle, may_ask=True, tick=staff.check)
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
    batch: Annotated[
        Path | None, Option(metavar="FILE", help="Jobs as JSON Lines or CSV; - is stdin.")
    ] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="The batch's, such as cp1250.")] = None,
    session: Session = None,
    history: History = None,
    idempotency_key: Annotated[str | None, Option(metavar="KEY", help="A repeat gives the same run.")] = None,
    deps: Deps = None,
    deps_file: DepsFile = None,
    metadata: Metadata = None,
    instructions: Instructions = None,
    limits: Limits = None,
    attach: Attach = None,
    priority: Annotated[int, Option(metavar="N", help="A higher one starts first.")] = 0,
    fairness_key: Annotated[str | None, Option(metavar="KEY", help="Keys take turns to start.")] = None,
    countdown: Annotated[float | None, Option(metavar="SECONDS", help="Start no sooner.")] = None,
    eta: Annotated[
        str | None, Option(metavar="TIME", help="Start no sooner. ISO 8601; default zone UTC.")
    ] = None,
    wait: Annotated[bool, Option("--wait", help="Wait, and print results in place of ids.")] = False,
    as_json: Json = False,
    as_csv: Annotated[bool, Option("--csv", help="Print a batch's ids or results as CSV.")] = False,
) -> None:
    """Enqueue a job, or a batch of them, and print the run ids."""
    from celeriac.submission import Submission
    from celeriac_workers.cli.inputs import read_prompt

    if agent.endswith((".yaml", ".yml", ".json")) and os.path.isfile(agent):
        raise InputError(
            f"submit takes an agent's id, not a file. To run a file: celeriac run {agent} PROMPT"
        )
    if batch is None and (as_csv or encoding is not None):
        raise InputError("--csv and --encoding need --batch")
    if batch is not None and (prompt is not None or prompt_file is not None):
        raise InputError("Give a prompt or --batch, not both")
    if as_csv and as_json:
        raise InputError("Give --csv or --json, not both")
    _check_stdin(deps_file, batch or _prompt_source(prompt, prompt_file))
    job = _shared_arguments(session, history, deps, deps_file, metadata, instructions, limits, attach)
    job |= {"agent_id": agent, "idempotency_key": idempotency_key}
    job |= {"priority": priority, "fairness_key": fairness_key, "countdown": countdown, "eta": eta}
    if batch is not None:
        Submission(prompt="Any", **job)  # So that no line is blamed for a flag.
        _submit_batch(batch, job, encoding, wait=wait, as_json=as_json, as_csv=as_csv)
        return
    job["prompt"] = read_prompt(prompt, prompt_file, allow_blank=bool(attach))
    with connected() as client:
        _hand_over(client, client.submit(**job), wait=wait, as_json=as_json)


def summarize(
    agent: Annotated[str, Argument(metavar="AGENT", help="The agent's id.")],
    session: Annotated[str, Argument(metavar="SESSION", help="The session's id.")],
    history: History = None,
    wait: Annotated[bool, Option("--wait", help="Wait, and print the summary in place of the id.")] = False,
    as_json: Json = False,
) -> None:
    """Enqueue a run that only summarizes a session, and print its id."""
    from celeriac.history import read_history

    messages = None if history is None else read_history(history)
    with connected() as client:
        _hand_over(client, client.summarize(agent, session, messages), wait=wait, as_json=as_json)


def _hand_over(client: "Client", handle: "Run", *, wait: bool, as_json: bool) -> None:
    if wait:
        _watch(client, handle, as_json=as_json)
    else:
        _print_id(handle, as_json)
        warn_if_unstaffed(client)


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
    path: Path, defaults: "Job", encoding: str | None, *, wait: bool, as_json: bool, as_csv: bool
) -> None:
    from celeriac_workers.cli.batches.printing import LinePrinter, SheetPrinter
    from celeriac_workers.cli.batches.reading import read_batch
    from celeriac_workers.cli.batches.sending import send

    batch = read_batch(path, defaults, encoding)
    for text in batch.notes:
        note(text)
    printer = SheetPrinter(batch, with_results=wait) if as_csv else LinePrinter(as_json)
    with connected() as client:
        if send(client, batch, printer, wait):
            raise Exit(EXIT_FAILED)


def _print_id(handle: "Run", as_json: bool) -> None:
    if as_json:
        print_json({"run_id": handle.id, "session_id": handle.session_id})
    else:
        print(handle.id)


def _shared_arguments(
    session: str | None,
    history: Path | None,
    deps: str | None,
    deps_file: Path | None,
    metadata: list[str] | None,
    instructions: str | None,
    limits: list[str] | None,
    attach: list[str] | None,
) -> "Job":
    """The arguments of `Client.submit` from the flags that `run` and `submit` both have."""
    from celeriac._support.pairs import read_pairs
    from celeriac.attachments import Attachment
    from celeriac.history import read_history
    from celeriac_workers.cli.inputs import read_deps

    return {
        "session_id": session,
        "history": None if history is None else read_history(history),
        "deps": read_deps(deps, deps_file),
        "metadata": read_pairs("--metadata", metadata),
        "instructions": instructions,
        "limits": read_pairs("--limits", limits),
        "attachments": [Attachment.from_path(path) for path in attach or ()] or None,
    }


def _prompt_source(prompt: str | None, file: Path | None) -> Path | None:
    return file or (Path("-") if prompt in (None, "-") else None)


def _check_stdin(deps_file: Path | None, jobs_file: Path | None) -> None:
    if deps_file == jobs_file == Path("-"):
        raise InputError("Standard input cannot give both the deps and the prompt or batch")


def _exit_with(results: Sequence["Result"]) -> None:
    if any(result.status != "completed" for result in results):
        raise Exit(EXIT_FAILED)
