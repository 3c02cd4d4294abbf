"""How long work stood still after a fault."""

import math
from collections import defaultdict
from itertools import pairwise


def recovery_times(evidence):
    """Seconds, by what was measured."""
    faults, requests = evidence.faults, evidence.requests
    attempts = defaultdict(list)
    for request in requests:
        if request.step[0] != "summary":
            attempts[request.step].append((request.start, "" if request.fault else request.worker))
    for record in evidence.records:
        if record.job.kind in ("steer", "typed"):  # They answer twice from the same position.
            attempts.pop((record.job.number, len(record.job.batches)), None)
        for call in (call for call in record.calls if call.name not in ("elsewhere", "overdue")):
            name = call.execution_id
            attempts[name] += [(effect["time"], effect["worker"]) for effect in evidence.starts[name]]
            attempts[name] += [(e.time, "") for e in record.endings(name) if e.data["phase"] == "error"]

    times = defaultdict(list)
    outages = [fault for fault in faults if fault.kind == "restart_redis"]
    for tries in attempts.values():
        for (begun, worker), (resumed, _) in pairwise(sorted(tries)):
            hits = [f for f in faults if f.kind in ("kill", "kill_process", "pause") and f.worker == worker]
            if hit := next((fault for fault in hits if begun <= fault.start <= resumed), None):
                times[f"{hit.kind}, to the step's takeover"].append(resumed - hit.start)
    for outage, following in pairwise([*outages, None]):
        until = following.start if following else math.inf
        turns = [request.start for request in requests if outage.end < request.start < until]
        if turns:
            times["Redis is back, to the next model request"].append(min(turns) - outage.end)
    return dict(sorted(times.items()))
