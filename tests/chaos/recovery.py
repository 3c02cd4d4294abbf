"""How long work stood still after a fault."""

from collections import defaultdict
from itertools import pairwise


def recovery_times(faults, requests, checker):
    """Seconds, by what was measured."""
    attempts = defaultdict(list)
    for request in requests:
        if request.step[0] != "summary":
            attempts[request.step].append((request.start, "" if request.fault else request.worker))
    for record in checker.records:
        if record.job.kind in ("steer", "typed"):  # They answer twice from the same position.
            attempts.pop((record.job.number, len(record.job.batches)), None)
        for call in record.calls:
            name = call.execution_id
            attempts[name] += [(effect["time"], effect["worker"]) for effect in checker.starts[name]]
            attempts[name] += [(e.time, "") for e in record.endings(name) if e.data["phase"] == "error"]

    times = defaultdict(list)
    outages = [fault for fault in faults if fault.kind == "restart_redis"]
    setbacks = [fault for fault in faults if fault.kind in ("restart_redis", "empty_queues")]
    for tries in attempts.values():
        for (begun, worker), (resumed, _) in pairwise(sorted(tries)):
            hits = [f for f in faults if f.kind in ("kill", "pause") and f.worker == worker]
            if hit := next((fault for fault in hits if begun <= fault.start <= resumed), None):
                times[_label(hit, resumed, setbacks, len(tries) > 2)].append(resumed - hit.start)
    commits = sorted(event.time for r in checker.records for event in r.events if event.type == "model_call")
    for outage, following in pairwise([*outages, None]):
        until = following.start if following else commits[-1]
        turns = [request.start for request in requests if outage.end < request.start < until]
        if turns:
            times["Redis is back, to the next model request"].append(min(turns) - outage.end)
    return dict(sorted(times.items()))


def _label(hit, resumed, setbacks, several):
    if several or any(fault.start < resumed and hit.start < fault.end for fault in setbacks):
        return "kill or pause, to takeover, with further faults"
    return f"{hit.kind}, to takeover"
