"""The promises of docs/queue.md: when runs start, what they carry, and how they are found and finished."""

import contextlib
import itertools
import re
from collections import Counter

import redis

from tests.chaos import agents
from tests.chaos.evidence import Broken
from tests.chaos.model import TOKENS_A_METERED_CALL
from tests.chaos.tools import DEFERRED_SECONDS
from tests.chaos.users import ANSWER, pages
from tests.chaos.workload import SECRET

_CLOCK_SECONDS = 0.001  # The store counts whole milliseconds.
_MINUTE = 60


class LineWatch:
    """Notes which ranked runs wait. Start times would not tell: a lost message delays a run that was let in."""

    def __init__(self, server, namespace):
        self.lines = []
        self._redis = server.connect()
        self._key = f"{namespace}:waiting:ranked"

    def look(self):
        with contextlib.suppress(redis.RedisError):
            line = {run_id.decode() for run_id in self._redis.zrange(self._key, 0, -1)}
            if self.lines[-1:] != [line]:
                self.lines.append(line)

    def close(self):
        self._redis.close()


def check(evidence, lab, server, lines):
    _check_order(evidence, lines)
    _check_requests(evidence)
    _check_tokens(evidence)
    _check_listings(evidence, lab.client)
    _check_secrets(evidence, lab, server)
    for record in evidence.records:
        _check_start(evidence, record)
        _check_carried(evidence, record)
        if record.job.featured:
            _check_finishes(evidence, record)
    for record in evidence.of_kind("deferred"):
        for call, result in record.answered_calls:
            _check_deferred(evidence, record, call, result)


def _lane(job):
    return job.options["priority"], job.options["fairness_key"]


def _check_order(evidence, lines):
    """Compares the runs that left the line between two looks with those that stayed in it."""
    jobs = {job.run_id: job for job in evidence.jobs}
    for before, after in itertools.pairwise(lines):
        left, stayed = ([jobs[name] for name in names] for names in (before - after, before & after))
        for first, second in itertools.product(left, stayed):
            subject, detail = f"job {first.number}", f"it was let in before job {second.number}"
            evidence.expect(_lane(first)[0] >= _lane(second)[0], Broken.PRIORITY, subject, detail)
            if _lane(first) == _lane(second):
                evidence.expect(first.number < second.number, Broken.FAIRNESS, subject, detail)
    # A key gets one turn at most while another of its priority waits for one.
    for start, before in enumerate(lines):
        for after in itertools.takewhile(before.intersection, lines[start + 1 :]):
            turns = Counter(_lane(jobs[name]) for name in before - after)
            for served, waiting in itertools.product(turns, {_lane(jobs[name]) for name in before & after}):
                if served[0] == waiting[0] and served != waiting:
                    detail = f"{turns[served]} turns, while {waiting} had {turns[waiting]}"
                    evidence.expect(turns[served] <= turns[waiting] + 1, Broken.FAIRNESS, served, detail)


def _check_start(evidence, record):
    options, info = record.job.options, record.info
    if info.started_at and options.keys() & {"countdown", "eta"}:
        due = options["eta"].timestamp() if "eta" in options else info.created_at + options["countdown"]
        early = due - info.started_at
        evidence.expect(early <= _CLOCK_SECONDS, Broken.EARLY, record, f"by {early:.3f} s")


def _check_requests(evidence):
    for serial, request in enumerate(evidence.requests):
        subject = f"request {serial}"
        evidence.expect(not request.has_secret, Broken.SECRET, subject, "the model got deps")
        if request.step[0] != "summary":
            own = evidence.jobs[request.step[0]].options.get("instructions")
            right = request.instructions == ([own] if own else [])
            evidence.expect(right, Broken.INSTRUCTIONS, subject, f"{request.instructions} in place of {own}")


def _check_tokens(evidence):
    records = evidence.of_kind("metered")
    times = sorted(evidence.request_of(reply).start for record in records for reply in record.replies)
    for start in times:
        tokens = TOKENS_A_METERED_CALL * sum(start <= other < start + _MINUTE for other in times)
        evidence.expect(tokens <= agents.TOKENS_A_MINUTE, Broken.TOKENS, f"from {start:.3f}", tokens)
    # An attempt that fails or loses its worker has spent its tokens too: its request may have been sent.
    spent = sorted(times + [e.time for record in records for e in record.events if e.type == "retry"])
    for record in records:
        begun, ended = record.info.created_at, record.info.finished_at
        moments = [begun, *(moment for moment in spent if begun < moment < ended), ended]
        idle = max(later - earlier for earlier, later in itertools.pairwise(moments))
        evidence.expect(idle < 1.5 * _MINUTE, Broken.LOST, record, f"its model was idle for {idle:.0f} s")


def _check_carried(evidence, record):
    wanted = {name: record.job.options.get(name, {}) for name in ("deps", "metadata")}
    right = record.info.metadata == record.result.metadata == wanted["metadata"]
    evidence.expect(right, Broken.CARRIED, record, f"its metadata is {record.info.metadata}")
    for call in record.calls:
        for start in evidence.starts[call.execution_id]:
            got = {name: start[name] for name in wanted}
            evidence.expect(got == wanted, Broken.CARRIED, record, f"{call.execution_id} got {got}")


def _check_secrets(evidence, lab, server):
    """Only a run that can still be retried may have its deps in Redis."""
    with server.connect() as store:
        store.config_set("rdbcompression", "no")
        stored = b"".join(store.dump(key) or b"" for key in store.scan_iter(count=1000))
    kept = {int(number) for number in re.findall(SECRET.encode() + rb"(\d+)\.", stored)}
    for record in evidence.records:
        if "deps" in record.job.options:
            evidence.expect(SECRET not in str(record.events), Broken.SECRET, record, "its events have deps")
            is_erased = record.job.number not in kept
            evidence.expect(
                is_erased or record.info.status == "failed", Broken.SECRET, record, "deps are kept"
            )
    evidence.expect(SECRET not in lab.logs(), Broken.SECRET, "the workers' logs", "they have deps")


def _check_listings(evidence, client):
    everything = client.runs(100_000)
    extra = len(everything) - evidence.run_count
    evidence.expect(extra == 0, Broken.REPEATED, "the full listing", f"{extra} runs that nobody asked for")
    statuses = (None, "queued", "running", "waiting", "completed", "failed", "cancelled")
    tags = ({}, {"shard": "1"}, {"kind": "delegate"}, {"kind": "cancel", "shard": "2"})
    for status, agent, pairs in itertools.product(statuses, (None, "plain", "frugal", "metered"), tags):
        wanted = [
            info.id
            for info in everything
            if status in (None, info.status)
            and agent in (None, info.agent_id)
            and pairs.items() <= info.metadata.items()
        ]
        size = len(wanted) // 4 + 1
        found = [
            info.id for info in pages(client, size, status=status, agent_id=agent, metadata=pairs or None)
        ]
        detail = f"{len(found)} runs for {len(wanted)}"
        evidence.expect(found == wanted, Broken.LISTING, f"{status}, {agent}, {pairs}", detail)


def _check_finishes(evidence, record):
    metadata = record.job.options["metadata"]
    heard = evidence.heard["finish", record.info.id]
    got = {(effect["status"], effect["content"] or "") for effect in heard}
    endings = {(data["status"], data["content"] or "") for data in record.data("run_finished")}
    right = got == endings and all(effect["metadata"] == metadata for effect in heard)
    evidence.expect(right, Broken.FINISH, record, f"it ended as {endings}, and on_finish got {got}")


def _check_deferred(evidence, record, call, result):
    name, key = call.execution_id, call.arguments["key"]
    accepted = record.job.answers.get(key, [])
    story = f"{key} gave {result.text!r}, and `resolve` accepted {accepted}"
    if call.arguments["answered"] == "never":
        right = result.is_error and not accepted
    elif accepted or not result.is_error:
        # Where Redis's reply was lost, an answer counts that is not known to have been accepted.
        right = result.text == key + ANSWER and accepted in ([], [result.text])
    else:
        right = "worker died" in result.text and not record.about(name, "call_deferred")
    evidence.expect(right, Broken.DEFERRED, record, story)
    if "did not come in time" in result.text:
        waited = record.endings(name)[0].time - record.about(name, "call_deferred")[0].time
        in_time = waited >= DEFERRED_SECONDS - _CLOCK_SECONDS
        evidence.expect(in_time, Broken.DEFERRED, record, f"{key} timed out after {waited:.3f} s")
