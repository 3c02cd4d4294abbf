"""Taking a step."""

from celeriac._support.codec import loads
from celeriac.store import ids
from celeriac.store.records import RunRecord, StepRecord
from celeriac.store.scripts import Op, milliseconds, pairs, script
from celeriac.store.steps.base import Step
from celeriac.store.steps.batch import SummaryStep, ToolStep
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
    )
    if not claimed:
        return None
    reply = pairs(claimed)
    run = RunRecord.decode(loads(reply["run"]))
    step = StepRecord.decode(loads(reply["step"]))
    if step.kind == "tool":
        return ToolStep(namespace, run, step, reply["payload"], reply["now"])
    if step.kind != "turn":
        return SummaryStep(namespace, run, step, reply["payload"])
    context = StoredContext(**pairs(reply["context"]))
    parts = pairs(reply.get("parts") or [])
    outcomes = [loads(parts[position]) for position in sorted(parts, key=int)]
    return TurnStep(namespace, run, step, context, context.view(view), outcomes, views)
