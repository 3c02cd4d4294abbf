"""Taking a step."""

from typing import Any

from celeriac._support.codec import load_record, loads
from celeriac.store import ids
from celeriac.store.records import RunRecord, StepRecord
from celeriac.store.scripts import Op, pairs, script
from celeriac.store.steps.ahead import Round
from celeriac.store.steps.base import Claim, Step
from celeriac.store.steps.batch import SummaryStep, ToolStep
from celeriac.store.steps.finish import FinishStep
from celeriac.store.steps.terms import Terms
from celeriac.store.steps.turn import TurnStep
from celeriac.store.views import StoredContext


def claim(namespace: str, step_id: str, published: int, terms: Terms) -> Op[Step | None]:
    """Take a step under a lease. None means that it is done, or that another worker has it."""
    offered = terms.encode(ids.run_of(step_id))
    reply = yield from script("worker/claim", namespace, step=step_id, published=published, terms=offered)
    return claimed(namespace, terms, pairs(reply)) if reply else None


def claimed(namespace: str, terms: Terms, reply: dict[str, Any]) -> Step:
    """The step that a script has given on these terms."""
    run = RunRecord.decode(load_record(reply["run"]))
    step = StepRecord.decode(load_record(reply["step"]))
    taken = Claim(namespace, run, step, reply["now"], reply.get("deps"), pairs(reply.get("outages") or []))
    match step.kind:
        case "turn":
            context = StoredContext(**pairs(reply["context"]))
            parts = pairs(reply.get("parts") or [])
            outcomes = [loads(parts[position]) for position in sorted(parts, key=int)]
            instructions = loads(reply.get("instructions") or '""')
            turn = TurnStep(taken, context, context.view(terms.view), outcomes, terms.views, instructions)
            turn.round = Round.decode(reply["round"]) if reply.get("round") else None
            turn.may_start_ahead = bool(reply.get("may_start_ahead"))
            return turn
        case "tool":
            return ToolStep(taken, reply["payload"], reply.get("args"), reply.get("answer"))
        case "finish":
            return FinishStep(taken, reply.get("answer"))
    return SummaryStep(taken, reply["payload"])
