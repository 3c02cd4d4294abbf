"""Arguments that several commands take."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

if TYPE_CHECKING:
    from celeriac import Client

File = Annotated[Path, Argument(metavar="FILE", help="The agents file, or module:attribute.")]
RunId = Annotated[str, Argument(metavar="RUN", help="A run's id.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Session = Annotated[str | None, Option(metavar="ID", help="The session to continue or start.")]
Model = Annotated[str | None, Option(metavar="SPEC", help="The model to use, such as openai:gpt-4o.")]
BaseUrl = Annotated[str | None, Option(metavar="URL", help="Where the model is served.")]
Prompt = Annotated[str | None, Argument(metavar="PROMPT", help="Default, or -: standard input.")]
PromptFile = Annotated[Path | None, Option(metavar="FILE", help="Read the prompt from a file.")]
History = Annotated[
    Path | None, Option(metavar="FILE", help="OpenAI-format messages that start the session.")
]


@contextmanager
def connected() -> Iterator["Client"]:
    """A client of the configured Redis, or of the embedded one, which is started if it has data."""
    from celeriac import Client
    from celeriac_workers.processes.stack import deployment

    with deployment(create=False) as settings, Client(settings.redis_url) as client:
        yield client
