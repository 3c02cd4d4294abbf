"""A worker's hold on one step: the claim, the changes that it gathers, and the commits that write them."""

from celeriac.store.steps.base import Gate, Step
from celeriac.store.steps.batch import SummaryStep, ToolStep
from celeriac.store.steps.claims import claim, claimed
from celeriac.store.steps.finish import FinishStep
from celeriac.store.steps.terms import Bid, Successor, Terms, new_token
from celeriac.store.steps.turn import CallPlan, TurnStep

__all__ = [
    "Bid",
    "CallPlan",
    "FinishStep",
    "Gate",
    "Step",
    "Successor",
    "SummaryStep",
    "Terms",
    "ToolStep",
    "TurnStep",
    "claim",
    "claimed",
    "new_token",
]
