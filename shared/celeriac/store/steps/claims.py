"""Taking a step."""

from celeriac._support.codec import loads
from celeriac.store import ids
from celeriac.store.records import RunRecord, StepRecord
from celeriac.store.scripts import Op, milliseconds, pairs, script
from celeriac.store.steps.ahead import Round
from celeriac.store.steps.base import Claim, Step
from celeriac.store.steps.batch import SummaryStep, ToolStep
from celeriac.store.steps.finish import FinishStep
from celeriac.store.steps.turn import TurnStep
from celeriac.store.views import StoredContext, ViewCache


def claim(
    namespace: str,
    step_id: str,
    published: int,
    token: str,
    lease_seconds: float,
    views: ViewCache,
    traced: bool = False,
    holder: str | None = None,
    takes_turns: bool = True,
) -> Op[Step | None]:
    """Take a step under a lease. None means that it is done, or that another worker has it."""
    view, event_id = views.get(ids.run_of(step_id)) or (None, None)
    claimed = yield from script(
        "worker/claim",
        namespace,
        step=step_id,
        published=published,
        token=token,
        lease=milliseconds(lease_seconds),
        cached=view and {"version": view.version, "length": view.length, "event": event_id},
        traced=traced or None,
        holder=holder,
        takes_turns=takes_turns or None,
    )
    if not claimed:
        return None
    reply = pairs(claimed)
    run = RunRecord.decode(loads(reply["run"]))
    step = StepRecord.decode(loads(reply["step"]))
    taken = Claim(namespace, run, step, reply["now"], reply.get("deps"), pairs(reply.get("outages") or []))
    match step.kind:
        case "turn":
            context = StoredContext(**pairs(reply["context"]))
            parts = pairs(reply.get("parts") or [])
            outcomes = [loads(parts[position]) for position in sorted(parts, key=int)]
            instructions = loads(reply.get("instructions") or '""')
            turn = TurnStep(taken, context, context.view(view), outcomes, views, instructions)
            turn.round = Round.decode(reply["round"]) if reply.get("round") else None
            turn.may_start_ahead = bool(reply.get("may_start_ahead"))
            return turn
        case "tool":
            return ToolStep(taken, reply["payload"], reply.get("args"), reply.get("answer"))
        case "finish":
            return FinishStep(taken, reply.get("answer"))
    return SummaryStep(taken, reply["payload"])
