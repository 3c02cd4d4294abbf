"""Arguments that several commands take."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

if TYPE_CHECKING:
    from celeriac import Client


def as_typed(value: Any) -> Any:
    """Text from the command line. In an ASCII locale Python leaves its other bytes undecoded."""
    if isinstance(value, list):
        return [as_typed(each) for each in value]
    if isinstance(value, str) and sys.getfilesystemencoding() == "ascii":
        return os.fsencode(value).decode("utf-8", "surrogateescape")
    return value


def _checked_deps(text: str | None) -> Any:
    """JSON that a shell has split is refused here, before a usage error can quote its other pieces."""
    from celeriac_workers.cli.inputs import read_deps

    read_deps(text, None)
    return as_typed(text)


File = Annotated[Path, Argument(metavar="FILE", help="The agents file, or module:attribute.")]
RunId = Annotated[str, Argument(metavar="RUN", help="A run's id.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Session = Annotated[str | None, Option(metavar="ID", help="The session to continue or start.")]
Model = Annotated[str | None, Option(metavar="SPEC", help="The model to use, such as openai:gpt-6-sol.")]
BaseUrl = Annotated[str | None, Option(metavar="URL", help="Where the model is served.")]
Prompt = Annotated[
    str | None, Argument(metavar="PROMPT", callback=as_typed, help="Default, or -: standard input.")
]
PromptFile = Annotated[Path | None, Option(metavar="FILE", help="Read the prompt from a file.")]
History = Annotated[
    Path | None, Option(metavar="FILE", help="OpenAI-format messages that start the session.")
]
Deps = Annotated[
    str | None, Option(metavar="JSON", callback=_checked_deps, help="An object for the run's tools.")
]
DepsFile = Annotated[
    Path | None, Option(metavar="FILE", help="Read --deps from a file, to keep secrets off the command line.")
]
Metadata = Annotated[
    list[str] | None, Option(metavar="K=V", callback=as_typed, help="A label for the run. Repeatable.")
]
Limits = Annotated[
    list[str] | None, Option(metavar="K=V", help="Lower a limit, as in max_tool_calls=5. Repeatable.")
]
Instructions = Annotated[
    str | None, Option(metavar="TEXT", callback=as_typed, help="Added after the agent's, for this run.")
]
Attach = Annotated[list[str] | None, Option(metavar="FILE", help="An image or a PDF. Repeatable.")]
WithStatus = Annotated[str | None, Option("--status", metavar="STATUS", help="Only runs with this status.")]
OfAgent = Annotated[str | None, Option("--agent", metavar="ID", help="Only this agent's runs.")]
WithMetadata = Annotated[
    list[str] | None,
    Option("--metadata", metavar="K=V", callback=as_typed, help="Only runs with this pair. Repeatable."),
]


@contextmanager
def connected() -> Iterator["Client"]:
    """A client of the configured Redis, or of the embedded one, which is started if it has data."""
    from celeriac import Client
    from celeriac_workers.processes.stack import deployment

    with deployment(create=False) as settings, Client(settings.redis_url) as client:
        yield client
