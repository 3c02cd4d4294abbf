"""The `delegate_to_agent` tool, which hands a task to a child run."""

from collections.abc import Mapping, Sequence
from typing import Any

from celeriac._support.bounds import MAX_DELEGATION_DEPTH
from celeriac.config.models import Agent
from celeriac.tools import Tool, ToolError


class DelegateTool(Tool):
    """Marks the one tool that a step carries out itself, in the store, since no worker may wait for it."""


def delegate_tool(agent: Agent, others: Mapping[str, Agent]) -> Tool:
    def label(agent_id: str) -> str:
        name = others[agent_id].name if agent_id in others else None
        return f"{agent_id} ({name})" if name else agent_id

    def delegate_to_agent(target_agent: str, prompt: str) -> tuple[str, str]:
        """Args:
        target_agent: The id of the agent.
        prompt: The whole task. The agent sees nothing of this conversation.
        """
        return target_agent, prompt

    agents = ", ".join(map(label, agent.delegates))
    description = f"Hand a task to another agent and get its answer. The agents: {agents}."
    return DelegateTool(delegate_to_agent, description=description, idempotent=True)


def check_request(agent: Agent, ancestors: Sequence[str], request: Any) -> tuple[str, str]:
    """The target and prompt, if this agent may delegate to it from where it stands."""
    target, prompt = request
    chain = [*ancestors, agent.id]
    if target not in agent.delegates:
        raise ToolError(
            f"{target!r} is not an agent that you can delegate to. Use: {', '.join(agent.delegates)}"
        )
    if target in chain:
        raise ToolError(f"Delegating to {target} would make a cycle: {' -> '.join([*chain, target])}")
    if len(chain) > MAX_DELEGATION_DEPTH:
        raise ToolError(f"Delegation is at its greatest depth, {MAX_DELEGATION_DEPTH}. Do the task yourself")
    if not prompt.strip():
        raise ToolError("The prompt is empty")
    return target, prompt
