"""The `celeriac` command. Commands import what they need when they run, so that `--help` starts fast."""

import codecs
import io
import signal
import sys
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from celeriac.errors import CeleriacError
from celeriac_workers.cli import control, jobs, project, services, serving, views
from celeriac_workers.cli.output import report
from celeriac_workers.platforms import require_posix


def _starting_workers(command: Callable[..., None]) -> Callable[..., None]:
    """The command, which refuses at once on a system where workers cannot run."""

    @wraps(command)
    def checked(**arguments: Any) -> None:
        require_posix(
            f"`celeriac {command.__name__}` starts workers, so it",
            "From here, set CELERIAC_REDIS_URL and send jobs with `celeriac submit`",
        )
        command(**arguments)

    return checked


_COMMANDS: tuple[Callable[..., None], ...] = (
    _starting_workers(jobs.demo),
    project.init,
    project.check,
    _starting_workers(jobs.run),
    _starting_workers(services.up),
    _starting_workers(services.worker),
    serving.serve,
    services.flower,
    services.metrics,
    services.health,
    jobs.submit,
    jobs.summarize,
    jobs.watch,
    views.status,
    views.runs,
    views.inspect,
    views.export,
    control.cancel,
    control.retry,
    control.steer,
    control.approve,
    control.deny,
    control.resolve,
)

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for _command in _COMMANDS:
    app.command()(_command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"celeriac {version('celeriac')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Durable LLM agent jobs on Celery workers."""


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # An ASCII locale is one that nobody has set, as under cron or in a container.
            encoding = "utf-8" if codecs.lookup(stream.encoding).name == "ascii" else stream.encoding
            stream.reconfigure(encoding=encoding, errors="backslashreplace", line_buffering=True)
    # Both unwind the command, so that it stops what it started. A shell's `&` would leave SIGINT ignored.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        app(prog_name="celeriac")
    except CeleriacError as error:
        sys.exit(report(error))
