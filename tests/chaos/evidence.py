"""All that is known after a fault run, and the list of promises that it breaks."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from enum import StrEnum

from celeriac import Event, Message, NotFoundError, Result, RunInfo
from celeriac.results import FINAL_STATUSES
from tests.chaos.workload import Job


class Broken(StrEnum):
    LOST = "runs lost or stuck"
    WRONG = "runs with a wrong outcome"
    TWICE = "non-idempotent tools started twice"
    REPEATED = "finished steps repeated"
    STALE = "stale commits accepted"
    BUDGET = "budgets exceeded"
    SEMAPHORE = "semaphores exceeded"
    INVALID = "invalid model requests"
    APPROVAL = "calls that ran other than as approved"
    WEAKENED = "rules weakened by a mix of agents files"
    OVERDUE = "permits freed while a timed-out call ran"
    HOOK = "events that hooks got twice or out of order"
    REPLAY = "replays that differ from what a follower saw"
    UPGRADE = "wrong formats in the upgrade"
    WORKER = "workers stuck or ended badly"
    PRIORITY = "runs let in past a higher priority"
    FAIRNESS = "runs let in out of turn"
    EARLY = "runs started early"
    TOKENS = "minutes with too many tokens"
    CARRIED = "deps or metadata that went astray"
    SECRET = "deps shown or kept"
    INSTRUCTIONS = "requests with wrong instructions"
    LISTING = "filtered listings that differ from the full one"
    FINISH = "endings that on_finish missed or got wrong"
    DEFERRED = "deferred calls with a wrong result"
    LEFTOVER = "keys left after deletion"


@dataclass
class Record:
    """All that is known of one run."""

    job: Job
    info: RunInfo
    result: Result
    events: list[Event]
    messages: list[Message]

    def __str__(self):
        return f"{self.job.kind} job {self.job.number} ({self.info.id})"

    def data(self, kind):
        return [event.data for event in self.events if event.type == kind]

    def retries(self, step):
        return [event.time for event in self.events if event.type == "retry" and event.data["step"] == step]

    def about(self, execution_id, kind):
        return [e for e in self.events if e.type == kind and e.data["execution_id"] == execution_id]

    def endings(self, execution_id):
        return [event for event in self.about(execution_id, "tool_call") if event.data["phase"] != "start"]

    @property
    def calls(self):
        return [call for message in self.messages for call in message.tool_calls]

    @property
    def replies(self):
        return [message for message in self.messages if message.role == "assistant"]

    @property
    def answered_calls(self):
        """Each call with its result."""
        results = {message.execution_id: message for message in self.messages if message.role == "tool"}
        return [(call, results[call.execution_id]) for call in self.calls if call.execution_id in results]


class Evidence:
    """Transcripts and events from the store, the model's log, the tools' log and the faults."""

    def __init__(self, lab, jobs, requests, faults):
        self.violations = {promise: [] for promise in Broken}
        self.checks = Counter()
        """How often each promise was put to the test."""
        self.jobs = jobs
        self.requests = requests
        self.faults = faults
        self.records = []
        """The runs that have ended."""
        self.starts = defaultdict(list)
        """Each execution id's entries in the tools' log."""
        self.ends = {}
        """When each attempt returned, by execution id and attempt."""
        self.heard = defaultdict(list)
        """What hooks and `on_finish` got, by `hook` or `finish` and run id."""
        self._client = lab.client
        for effect in lab.effects():
            if effect["what"] == "start":
                self.starts[effect["execution_id"]].append(effect)
            elif effect["what"] == "end":
                self.ends[effect["execution_id"], effect["attempt"]] = effect["time"]
            else:
                self.heard[effect["what"], effect["run"]].append(effect)
        self.run_count = sum(self._gather(job, job.run_id) for job in jobs if job.kind != "child")

    def expect(self, holds, promise, subject, detail):
        self.checks[promise] += 1
        if not holds:
            self.violations[promise].append(f"{subject}: {detail}")

    def of_kind(self, *kinds):
        return [record for record in self.records if record.job.kind in kinds]

    def request_of(self, reply):
        return self.requests[int(reply.text.rpartition("#")[2])]

    def spans(self, record, execution_id):
        """Each attempt's worker, and when it ran while it held the step. One that lost its lease holds no permit."""
        released = record.retries(execution_id) + [event.time for event in record.endings(execution_id)]
        released = sorted(released + [event.time for event in record.about(execution_id, "call_deferred")])
        return [
            (start["worker"], (start["time"], min(self.ends.get((execution_id, attempt), until), until)))
            for start in self.starts[execution_id]
            for attempt, until in enumerate(released, 1)
            if attempt == start["attempt"]
        ]

    def _gather(self, job, run_id):
        """Reads a run and those that it delegated to. Returns how many there are."""
        try:
            run = self._client.run(run_id or "never-submitted")
            info = run.info()
        except NotFoundError:
            self.expect(False, Broken.LOST, f"job {job.number}", "it has no run")
            return 0
        has_ended = info.status in FINAL_STATUSES
        messages = _own_messages(self._client.session(info.session_id).transcript(), run_id)
        record = Record(job, info, has_ended and run.result(0), list(run.events(follow=False)), messages)
        self.expect(has_ended, Broken.LOST, record, f"still {info.status}, for {info.waiting_for}")
        if has_ended:
            self.records.append(record)
        prompts = {call.execution_id: call.arguments.get("prompt") for call in record.calls}
        return 1 + sum(
            self._gather(self.jobs[int(prompts[data["execution_id"]].split()[-1])], data["run_id"])
            for data in record.data("delegation")
        )


def peak(spans):
    """The most spans that overlap, and when."""
    edges = sorted(edge for start, end in spans if start < end for edge in ((start, 1), (end, -1)))
    running, most = 0, (0, 0)
    for moment, change in edges:
        running += change
        most = max(most, (running, moment))
    return most


def expect_at_most(evidence, permits, spans, promise, subject):
    count, moment = peak(spans)
    evidence.expect(count <= permits, promise, subject, f"{count} calls at once at {moment:.3f}")


def _own_messages(transcript, run_id):
    """A session's runs follow each other, and each begins with a user message."""
    own, current = [], None
    for message in transcript:
        current = message.run_id if message.role == "user" else current
        if current == run_id:
            own.append(message)
    return own
