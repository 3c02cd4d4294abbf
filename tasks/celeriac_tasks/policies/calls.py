"""The rules under which a tool call runs."""

from copy import deepcopy
from dataclasses import replace

from celeriac._support.codec import dumps
from celeriac.messages import ToolCall
from celeriac.store.steps import CallPlan, Gate, ToolStep, TurnStep
from celeriac.tools import Tool, ToolContext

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


def plan_release(call: ToolCall, tool: Tool | None, step: TurnStep) -> CallPlan:
    """`plan_call`, except that nobody is asked to approve a call whose arguments will be refused.

    Should the tool's worker accept them after all, it asks for approval before it runs the call.
    """
    plan = plan_call(call, tool)
    if tool is None or not plan.requires_approval:
        return plan
    context = ToolContext(step.agent_id, step.session_id, step.run_id, call.execution_id, 1, deps=step.deps)
    try:
        tool.bind(deepcopy(call.arguments), context)  # A validator may change what it is given.
    except Exception:
        return replace(plan, requires_approval=False, gate=None)
    return plan


def mark_cut(call: ToolCall) -> ToolCall:
    """The last call of a reply that reached its limit. Some providers close its JSON, so it may even parse."""
    received = call.malformed or dumps(call.arguments).decode()
    return replace(call, arguments={}, malformed=received, extra={**(call.extra or {}), "cut": True})


def was_cut(call: ToolCall) -> bool:
    """Whether `mark_cut` made this call."""
    return bool(call.extra and call.extra.get("cut"))


def may_be_stricter(plan: CallPlan, step: ToolStep) -> bool:
    """Whether this worker's plan may ask for more than the one that the call was released with."""
    return (
        plan.requires_approval
        or plan.label != step.label
        or (step.idempotent and not plan.idempotent)
        or (plan.gate is not None and plan.gate != step.gate)
    )
