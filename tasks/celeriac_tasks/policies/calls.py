"""The rules under which a tool call runs."""

from celeriac.messages import ToolCall
from celeriac.store.steps import CallPlan, Gate, ToolStep
from celeriac.tools import Tool

UNKNOWN = "unknown"
"""The label of a call to a tool that the turn's worker lacks. Labels show in Flower, and its name may be made up."""


def plan_call(call: ToolCall, tool: Tool | None) -> CallPlan:
    """How to run a call, by this worker's definition of its tool."""
    if tool is None:
        return CallPlan(call, UNKNOWN, idempotent=False)  # Another worker may have it.
    if call.malformed is not None:
        return CallPlan(call, tool.name)
    gate = Gate(f"tool {tool.name}", tool.max_concurrency) if tool.max_concurrency else None
    return CallPlan(call, tool.name, tool.queue or "tools", tool.idempotent, tool.requires_approval, gate)


def may_be_stricter(plan: CallPlan, step: ToolStep) -> bool:
    """Whether this worker's plan may ask for more than the one that the call was released with."""
    return (
        plan.requires_approval
        or plan.label != step.label
        or (step.idempotent and not plan.idempotent)
        or (plan.gate is not None and plan.gate != step.gate)
    )
