"""Reads an agents file."""

import os
import sys
from dataclasses import replace
from pathlib import Path

from celeriac._support.bounds import MAX_AGENTS_FILE_BYTES
from celeriac._support.redaction import keep_secret, keep_url_secret
from celeriac._support.textfiles import read_text
from celeriac.config.document import Fault, Node, parse
from celeriac.config.masking import is_secret_name, secrets_of
from celeriac.config.models import Agent
from celeriac.config.reader import entries, read_agent, refuse_repeats
from celeriac.config.spellings import agent_settings, known_keys
from celeriac.config.values import nearest
from celeriac.config.variables import Variables, read_dotenv
from celeriac.errors import ConfigError, InputError


def load_agents(path: str | os.PathLike[str]) -> dict[str, Agent]:
    """The agents of a YAML or JSON file by id, or `ConfigError`. No user code is imported."""
    return _load(Path(path))[0]


def activate(path: str | os.PathLike[str]) -> dict[str, Agent]:
    """Load the agents, and ready this process to run them: their modules, their `.env`, their secrets."""
    agents, dotenv = _load(Path(path))
    # By way of bytes, so that an ASCII locale does not refuse an accent.
    os.environ.update(
        {os.fsdecode(name.encode()): os.fsdecode(text.encode()) for name, text in dotenv.items()}
    )
    if (folder := str(Path(path).absolute().parent)) not in sys.path[:1]:
        sys.path.insert(0, folder)
    for name, value in dotenv.items():
        keep_url_secret(value)
        if is_secret_name(name):
            keep_secret(value)
    for agent in agents.values():
        for secret in secrets_of(agent):
            keep_secret(secret)
    return agents


def _load(path: Path) -> tuple[dict[str, Agent], dict[str, str]]:
    try:
        root = parse(read_text(path, MAX_AGENTS_FILE_BYTES), is_json=path.suffix.lower() == ".json")
        folder = path.absolute().parent
        dotenv = read_dotenv(folder)
        return _read(root, Variables({**dotenv, **os.environ}), folder), dotenv
    except Fault as fault:
        raise ConfigError(f"{path}, line {fault.line}: {fault}") from None
    except InputError as error:
        raise ConfigError(str(error)) from None


def _read(root: Node, variables: Variables, folder: Path) -> dict[str, Agent]:
    nodes = _agent_nodes(root, variables)
    agents = [read_agent(node, folder) for node in nodes]
    settings = [agent_settings(node) for node in nodes]
    refuse_repeats("agent id", (each["id"][0] for each in settings))
    by_id = {agent.id: agent for agent in agents}
    secrets = frozenset(variables.secrets)
    for agent, each in zip(agents, settings, strict=True):
        agent._secrets = secrets
        for index, name in enumerate(agent.delegates):
            if name not in by_id:
                listed = each["delegates"][0]
                node = listed.value[index] if isinstance(listed.value, list) else listed
                raise node.fault(
                    f"is {node.written[:80]!r}, but this file has no such agent. "
                    f"The nearest is {nearest(name, by_id)!r}"
                )
    return by_id


def _agent_nodes(root: Node, variables: Variables) -> list[Node]:
    if isinstance(root.value, dict):
        # As in Compose files, keys that start with `x-` are a place for anchors.
        root = replace(
            root, value={key: node for key, node in root.value.items() if not key.startswith("x-")}
        )
        if "id" not in root.mapping():
            lists = known_keys(variables.resolve(root), ["agents"])
            if nodes := [node for _, listed in lists for node in entries(listed, "id")]:
                return nodes
    raise root.fault("must have a top-level key `agents:` that lists at least one agent")
