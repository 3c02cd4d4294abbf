"""A worker's hold on one step: the claim, the changes that it gathers, and the commits that write them."""

from celeriac.store.steps.base import Gate, Step, new_token
from celeriac.store.steps.batch import SummaryStep, ToolStep
from celeriac.store.steps.claims import claim
from celeriac.store.steps.finish import FinishStep
from celeriac.store.steps.turn import CallPlan, TurnStep

__all__ = [
    "CallPlan",
    "FinishStep",
    "Gate",
    "Step",
    "SummaryStep",
    "ToolStep",
    "TurnStep",
    "claim",
    "new_token",
]
