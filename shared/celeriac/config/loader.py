"""Loads agents from a file or from code."""

import os
from collections.abc import Mapping
from pathlib import Path

from celeriac._support.redaction import keep_secret, keep_url_secret
from celeriac.config.agent import Agent
from celeriac.config.django_setup import set_up_django
from celeriac.config.masking import secrets_of
from celeriac.config.reader import read_file
from celeriac.config.sources import (
    Source,
    collect,
    import_agents,
    names_code,
    put_on_path,
    refuse_bare_module,
)
from celeriac.config.values import is_secret_name
from celeriac.config.variables import read_dotenv
from celeriac.errors import ConfigError, InputError


def load_agents(path: str | os.PathLike[str]) -> dict[str, Agent]:
    """The agents of a YAML or JSON file, or of `module:attribute`, by id.

    Reading a file imports no user code and changes nothing. A module is imported as a worker would
    import it: with its folder on `sys.path`, the `.env` there in the environment, and Django set up.

    Args:
        path: The file, or `module:attribute` naming an `Agent` or a list of them.

    Raises:
        ConfigError: The agents cannot be read, or a setting is wrong.
    """
    return _load(Path(path), for_running=False)


def activate(source: Source) -> dict[str, Agent]:
    """Load the agents, and ready this process to run them: their modules, their `.env`, their secrets.

    Django is set up if `DJANGO_SETTINGS_MODULE` is set.

    Args:
        source: An agents file, `module:attribute`, an `Agent`, or several.

    Raises:
        ConfigError: The agents cannot be read, or a setting is wrong.
    """
    if isinstance(source, str | os.PathLike):
        return _guarded(_load(Path(source), for_running=True))
    set_up_django()
    return _guarded(collect(source))


def _guarded(agents: dict[str, Agent]) -> dict[str, Agent]:
    """Keeps the agents' secrets out of logs, events and errors."""
    for agent in agents.values():
        for secret in secrets_of(agent):
            keep_secret(secret)
    return agents


def _load(path: Path, *, for_running: bool) -> dict[str, Agent]:
    folder = path.absolute().parent
    refuse_bare_module(path)
    try:
        if names_code(path):
            _export(read_dotenv(folder))  # First, since the module may read its variables.
            return import_agents(path)
        agents, dotenv = read_file(path)
    except InputError as error:
        raise ConfigError(str(error)) from None
    if for_running:
        _export(dotenv)
        put_on_path(folder)
        set_up_django()
    return agents


def _export(dotenv: Mapping[str, str]) -> None:
    for name, value in dotenv.items():
        # By way of bytes, so that an ASCII locale does not refuse an accent.
        os.environ[os.fsdecode(name.encode())] = os.fsdecode(value.encode())
        keep_url_secret(value)
        if is_secret_name(name):
            keep_secret(value)
