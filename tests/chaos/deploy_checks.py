"""The promises about agents files that differ, and about tools and hooks that take too long."""

from collections import defaultdict

from tests.chaos import agents, tools
from tests.chaos.evidence import Broken, expect_at_most
from tests.chaos.fleet import is_strict

_CUTS_OFF_ALL = ("restart_redis", "silence_connections")


def check(evidence):
    _check_disputed_tools(evidence)
    for record in evidence.of_kind("capped"):
        _check_disputed_limit(evidence, record)
    _check_overdue_calls(evidence)
    for record in evidence.of_kind("slow_hook", "hung_hook"):
        _check_hooks(evidence, record)


def _check_disputed_tools(evidence):
    """The stricter file holds, of the turn's worker and the call's."""
    spans, strict_spans = [], []
    for record in evidence.of_kind("disputed"):
        for reply in record.replies:
            asker = evidence.request_of(reply).worker
            for call in reply.tool_calls:
                _check_disputed_call(evidence, record, call, asker)
                for worker, span in evidence.spans(record, call.execution_id) if call.name == "tight" else ():
                    spans.append(span)
                    if is_strict(asker) or is_strict(worker):
                        strict_spans.append(span)
    expect_at_most(evidence, tools.LAX_PERMITS, spans, Broken.WEAKENED, "the laxer limit")
    expect_at_most(evidence, tools.STRICT_PERMITS, strict_spans, Broken.WEAKENED, "the stricter limit")


def _check_disputed_call(evidence, record, call, asker):
    name = call.execution_id
    workers = [start["worker"] for start in evidence.starts[name]]
    if not workers or not any(map(is_strict, [asker, *workers])):
        return
    story = f"{call.name} call {name} of {asker} ran on {workers}"
    if call.name == "guarded":
        approvals = [event.time for event in record.about(name, "approval_decided") if event.data["approved"]]
        in_time = approvals and approvals[0] <= evidence.starts[name][0]["time"]
        evidence.expect(in_time, Broken.WEAKENED, record, f"{story} without approval")
    elif call.name == "fragile":
        evidence.expect(len(workers) == 1, Broken.WEAKENED, record, story)


def _check_disputed_limit(evidence, record):
    """From its first turn under the stricter file on, a run has that file's limit."""
    limit, ran = agents.LAX_CALLS, 0
    for reply in record.replies:
        if is_strict(evidence.request_of(reply).worker):
            limit = agents.MAX_CALLS
        if more := sum(bool(evidence.starts[call.execution_id]) for call in reply.tool_calls):
            ran += more
            evidence.expect(ran <= limit, Broken.WEAKENED, record, f"{ran} calls under a limit of {limit}")


def _check_overdue_calls(evidence):
    """A call keeps its permit past its time-out, until it returns or its worker is paused or cut off."""
    spans = []
    for record in evidence.of_kind("overdue"):
        for call, result in record.answered_calls:
            for worker, (start, end) in evidence.spans(record, call.execution_id):
                if "timed out" in result.text:
                    returned = evidence.ends.get((call.execution_id, 1), end)
                    end = max(end, min([returned, *_cuts(evidence.faults, worker, start)]))
                spans.append((start, end))
    expect_at_most(evidence, tools.OVERDUE_PERMITS, spans, Broken.OVERDUE, "the tool that times out")


def _cuts(faults, worker, since):
    return [
        fault.start
        for fault in faults
        if fault.end >= since
        and (fault.kind in _CUTS_OFF_ALL or (fault.kind, fault.worker) == ("pause", worker))
    ]


def _check_hooks(evidence, record):
    """A crash may drop events, and a hook that hangs is left behind. So order holds for one slow process."""
    places = {event.id: place for place, event in enumerate(record.events)}
    by_process, seen = defaultdict(list), set()
    for effect in evidence.heard["hook", record.info.id]:
        name, earlier = effect["id"], by_process[effect["pid"]]
        evidence.expect(name in places.keys() - seen, Broken.HOOK, record, f"{name} is repeated or unknown")
        if record.job.kind == "slow_hook" and earlier:
            evidence.expect(earlier[-1] < places.get(name, -1), Broken.HOOK, record, f"{name} came late")
        earlier.append(places.get(name, -1))
        seen.add(name)
