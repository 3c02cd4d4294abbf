"""Reads an agents file: its list of agents, its variables, and paths that are relative to it."""

import os
from dataclasses import replace
from pathlib import Path

from celeriac._support.bounds import MAX_AGENTS_FILE_BYTES
from celeriac._support.textfiles import read_text
from celeriac.config.agent import Agent, model_from_environment
from celeriac.config.document import parse
from celeriac.config.nodes import Fault, Node
from celeriac.config.shorthands import entries, read_model, refuse_repeats
from celeriac.config.sources import nearest_agent
from celeriac.config.spellings import agent_settings, known_keys
from celeriac.config.variables import Variables, read_dotenv
from celeriac.errors import ConfigError

_NO_AGENTS = "must have a top-level key `agents:` that lists at least one agent"


def read_file(path: Path) -> tuple[dict[str, Agent], dict[str, str]]:
    """The agents by id, and the variables that the `.env` beside the file adds."""
    folder = path.absolute().parent
    try:
        root = parse(read_text(path, MAX_AGENTS_FILE_BYTES), is_json=path.suffix.lower() == ".json")
        dotenv = read_dotenv(folder)
        return _read(root, {**dotenv, **os.environ}, folder), dotenv
    except Fault as fault:
        raise ConfigError(f"{path}, line {fault.line}: {fault}") from None


def _read(root: Node, environment: dict[str, str], folder: Path) -> dict[str, Agent]:
    variables = Variables(environment)
    nodes, shared_model = _top_level(root, variables)
    agents = []
    for node in nodes:
        agent = Agent._from_file(node, shared_model or model_from_environment(environment, node.line))
        agent._secrets = frozenset(variables.secrets)
        agents.append(_with_servers_in(folder, agent))
    settings = [agent_settings(node, Agent.model_fields) for node in nodes]
    refuse_repeats("agent id", (each["id"][0] for each in settings))
    by_id = {agent.id: agent for agent in agents}
    for agent, each in zip(agents, settings, strict=True):
        for index, name in enumerate(agent.delegates):
            if name not in by_id:
                node = each["delegates"][0].items()[index]
                hint = nearest_agent(name, by_id)
                raise node.fault(f"is {node.written[:80]!r}, but this file has no such agent{hint}")
    return by_id


def _top_level(root: Node, variables: Variables) -> tuple[list[Node], Node | None]:
    """The agents' nodes, and the model of those that name none."""
    if not isinstance(root.value, dict) or "id" in root.value:
        raise root.fault(_NO_AGENTS)
    # As in Compose files, keys that start with `x-` are a place for anchors.
    root = replace(root, value={key: node for key, node in root.value.items() if not key.startswith("x-")})
    found = list(known_keys(variables.resolve(root), ["agents", "model"]))
    nodes = [node for key, listed in found if key == "agents" for node in entries(listed, "id")]
    if not nodes:
        raise root.fault(_NO_AGENTS)
    models = [node for key, node in found if key == "model"]
    for node in models:  # Checked even if every agent has its own.
        if read_model(node) != read_model(models[0]):
            raise node.fault(f"and {models[0].place} both set model, to different values")
    return nodes, models[0] if models else None


def _with_servers_in(folder: Path, agent: Agent) -> Agent:
    """An MCP server's command starts beside the file."""
    if not agent.mcp_servers:
        return agent
    servers = tuple(
        server.model_copy(update={"cwd": str(folder / (server.cwd or ""))}) if server.command else server
        for server in agent.mcp_servers
    )
    return agent.model_copy(update={"mcp_servers": servers})
