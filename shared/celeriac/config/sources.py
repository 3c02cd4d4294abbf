"""Agents in code: given as objects, or named as `module:attribute` in place of a file."""

import os
import sys
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from celeriac._support.imports import import_object, is_import_spec
from celeriac.config.agent import Agent
from celeriac.config.django_setup import set_up_django
from celeriac.config.values import CLOSE, nearest
from celeriac.errors import ConfigError

Source = str | os.PathLike[str] | Agent | Sequence[Agent] | Mapping[str, Agent]
"""An agents file, `module:attribute`, or the agents themselves."""

_FILE_SUFFIXES = (".yaml", ".yml", ".json")


def names_code(path: Path) -> bool:
    """Whether this is `module:attribute` or `file.py:attribute`, with or without a folder before it.

    So a spec is a path too, and still means the same once it is made absolute.
    """
    if os.path.exists(path) or path.suffix.lower() in _FILE_SUFFIXES:
        return False
    return is_import_spec(path.name)


def refuse_bare_module(path: Path) -> None:
    """A module with no attribute, or a mistyped spec, would otherwise be reported as bad YAML, or as a missing file."""
    if path.suffix == ".py" or (not os.path.isfile(path) and _is_module(path.parent, path.name)):
        raise ConfigError(f"{path} is Python code, so name the Agent or the list in it, as in {path}:agent")
    if os.path.exists(path) or path.suffix.lower() in _FILE_SUFFIXES or names_code(path):
        return
    if ":" in path.name:
        raise ConfigError(f"{path} is neither a file nor module:attribute, such as my_agents:clerk")
    module, _, attribute = path.name.rpartition(".")
    if _is_module(path.parent, module):
        spec = path.with_name(f"{module}:{attribute}")
        raise ConfigError(f"There is no file {path}. To name an Agent in code, use a colon: {spec}")


def _is_module(folder: Path, name: str) -> bool:
    file = os.path.join(folder, name.replace(".", os.sep))
    return all(name.split(".")) and (os.path.isfile(f"{file}.py") or os.path.isfile(f"{file}/__init__.py"))


def put_on_path(folder: Path) -> None:
    if str(folder) not in sys.path[:1]:
        sys.path.insert(0, str(folder))


def import_agents(path: Path) -> dict[str, Agent]:
    """The agents that a spec names. Its folder becomes importable."""
    folder = path.absolute().parent
    module, _, attribute = path.name.partition(":")
    file = folder / module
    is_file = module.endswith(".py")
    if is_file:
        if not os.path.isfile(file):
            raise ConfigError(f"Cannot import {str(path)!r}: there is no file {file}")
        folder, module = _module_of(file)
    put_on_path(folder)
    if is_file:
        _refuse_if_hidden(file, module)
    set_up_django()
    found = import_object(f"{module}:{attribute}")
    try:
        return collect(found)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None


def _refuse_if_hidden(file: Path, module: str) -> None:
    """An import would silently give the module of that name that is loaded already."""
    if loaded := sys.modules.get(module):
        origin = getattr(loaded, "__file__", None)
        if not origin or os.path.realpath(origin) != os.path.realpath(file):
            raise ConfigError(f"Cannot import {file}: another module is called {module}. Rename the file")


def _module_of(file: Path) -> tuple[Path, str]:
    """The folder to import from, and the module's name. A file in a package keeps its relative imports."""
    folder = Path(os.path.normpath(file.parent))
    names = [] if file.stem == "__init__" else [file.stem]
    while (folder / "__init__.py").is_file() and folder.name.isidentifier():
        names.insert(0, folder.name)
        folder = folder.parent
    return folder, ".".join(names)


def collect(given: object) -> dict[str, Agent]:
    """The agents by id, with every delegate that was given as an object."""
    if isinstance(given, Mapping):
        given = list(given.values())
    pending = list(given) if isinstance(given, list | tuple) else [given]
    if not pending:
        raise ConfigError("The list of agents is empty")
    agents: dict[str, Agent] = {}
    for agent in pending:
        if not isinstance(agent, Agent):
            kind = f"the class {agent.__name__}" if isinstance(agent, type) else type(agent).__name__
            raise ConfigError(f"Expected a celeriac.Agent or a list of them, not {kind}")
        if agent.id not in agents:
            agents[agent.id] = agent
            pending += agent._team
        elif agents[agent.id] != agent:
            raise ConfigError(f"Two different agents have the id {agent.id!r}")
    for agent in agents.values():
        for name in agent.delegates:
            if name not in agents:
                raise ConfigError(
                    f"Agent {agent.id!r} delegates to {name!r}, but there is no such agent"
                    f"{nearest_agent(name, agents)}. List it too, or put the Agent itself in delegates"
                )
    return agents


def nearest_agent(name: str, ids: Collection[str]) -> str:
    """A sentence to add to a message, if one of the ids is close."""
    close = nearest(name, ids, CLOSE)
    return f". The nearest is {close!r}" if close else ""
