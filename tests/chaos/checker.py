"""Reads transcripts, events, the model's log and the tools' log afterwards, and lists each broken promise."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass

from celeriac import Event, Message, NotFoundError, RunInfo
from celeriac.results import FINAL_STATUSES
from tests.chaos import workload
from tests.chaos.tools import SCARCE_PERMITS
from tests.chaos.users import STEERING

LOST = "runs lost or stuck"
WRONG = "runs with a wrong outcome"
TWICE = "non-idempotent tools started twice"
REPEATED = "finished steps repeated"
STALE = "stale commits accepted"
BUDGET = "budgets exceeded"
SEMAPHORE = "semaphores exceeded"
INVALID = "invalid model requests"
LEFTOVER = "keys left after deletion"
PROMISES = (LOST, WRONG, TWICE, REPEATED, STALE, BUDGET, SEMAPHORE, INVALID, LEFTOVER)


@dataclass
class Record:
    """All that is known of one run."""

    job: workload.Job
    info: RunInfo
    events: list[Event]
    messages: list[Message]

    def data(self, kind):
        return [event.data for event in self.events if event.type == kind]

    def retries(self, step):
        return [event.time for event in self.events if event.type == "retry" and event.data["step"] == step]

    def endings(self, execution_id):
        calls = (e for e in self.events if e.type == "tool_call" and e.data["execution_id"] == execution_id)
        return [event for event in calls if event.data["phase"] != "start"]

    @property
    def calls(self):
        return [call for message in self.messages for call in message.tool_calls]


def peak(spans):
    edges = sorted(edge for start, end in spans if start < end for edge in ((start, 1), (end, -1)))
    running = most = 0
    for _, change in edges:
        running += change
        most = max(most, running)
    return most


class Checker:
    def __init__(self, lab, jobs, requests):
        self.violations = {promise: [] for promise in PROMISES}
        self.records = []
        self.starts = defaultdict(list)
        """Each execution id's entries in the tools' log."""
        self._client = lab.client
        self._jobs = jobs
        self._requests = requests
        self._asked = Counter(request.step[0] for request in requests)
        self._ends = {}
        self._scarce, self._narrow = [], []
        for effect in lab.effects():
            if effect["what"] == "start":
                self.starts[effect["execution_id"]].append(effect)
            else:
                self._ends[effect["execution_id"], effect["attempt"]] = effect["time"]
        self.violations[INVALID] += lab.model.rejected

    def check(self):
        for job in self._jobs:
            if job.kind != "child":
                self._check_run(job, job.run_id)
        if (extra := len(self._client.runs(100_000)) - len(self.records)) > 0:
            self.violations[REPEATED].append(f"{extra} runs that nobody asked for")
        for name, spans, permits in (
            ("tool", self._scarce, SCARCE_PERMITS),
            ("model", self._narrow, workload.MODEL_PERMITS),
        ):
            if peak(spans) > permits:
                self.violations[SEMAPHORE].append(f"{peak(spans)} calls of the limited {name} at once")
        return self.violations

    def _expect(self, holds, promise, record, detail):
        if not holds:
            self.violations[promise].append(
                f"{record.job.kind} job {record.job.number} ({record.info.id}): {detail}"
            )

    def _check_run(self, job, run_id):
        """Returns the tokens that the run's events, and its children's, account for."""
        try:
            run = self._client.run(run_id or "never-submitted")
            info = run.info()
        except NotFoundError:
            self.violations[LOST].append(f"job {job.number} has no run")
            return 0
        transcript = self._client.session(info.session_id).transcript()
        record = Record(job, info, list(run.events(follow=False)), _own_messages(transcript, run_id))
        self.records.append(record)
        self._expect(info.status in FINAL_STATUSES, LOST, record, f"still {info.status}")
        if info.status not in FINAL_STATUSES:
            return 0
        self._check_outcome(record, run.result(0))
        self._check_turns(record)
        self._check_calls(record)
        spent = [data["usage"] for data in record.data("model_call") + record.data("summary_call")]
        tokens = sum(usage["input_tokens"] + usage["output_tokens"] for usage in spent)
        for data in record.data("delegation"):
            [call] = [call for call in record.calls if call.execution_id == data["execution_id"]]
            tokens += self._check_run(self._jobs[int(call.arguments["prompt"].split()[-1])], data["run_id"])
        self._expect(info.usage.total_tokens == tokens, BUDGET, record, "usage and events disagree")
        return tokens

    def _check_outcome(self, record, result):
        job = record.job
        status = "cancelled" if job.cancelled else "failed" if job.kind == "frugal" else "completed"
        self._expect(result.status == status, WRONG, record, f"{result.status}: {result.error}")
        self._expect(record.events[-1].type == "run_finished", STALE, record, "events after the end")
        if job.kind == "frugal":
            limit = workload.MAX_TOKENS + workload.TOKENS_A_CALL
            self._expect(result.usage.total_tokens < limit, BUDGET, record, "a call past the token budget")
        if result.status != "completed":
            return
        right = result.output == {"job": job.number} if job.kind == "typed" else None
        right = right or (right is None and result.content.startswith(f"Finished job {job.number} "))
        self._expect(right, WRONG, record, f"the answer is {result.content!r}")
        planned = [(call.name, call.arguments) for batch in job.batches for call in batch]
        made = [(call.name, call.arguments) for call in record.calls]
        self._expect(made == planned[: 6 if job.kind == "greedy" else None], WRONG, record, f"calls {made}")
        steerings = sum(message.text == STEERING for message in record.messages)
        self._expect(job.steered <= steerings <= 1, WRONG, record, f"{steerings} steering messages")
        self._expect(len(record.data("run_retried")) == (job.kind == "retry"), WRONG, record, "retries")
        self._expect(job.kind != "long" or record.data("summarization"), WRONG, record, "no summary")

    def _check_turns(self, record):
        turns = [data["turn"] for data in record.data("model_call")]
        self._expect(turns == list(range(1, record.info.turns + 1)), REPEATED, record, f"turns {turns}")
        # A request that gave no turn must be explained by a retry, or by the run's end.
        explained = sum(map(len, map(record.data, ("model_call", "run_retried"))))
        explained += sum(data["step"].partition("-")[2].startswith("t") for data in record.data("retry"))
        asked = self._asked[record.job.number]
        self._expect(asked <= explained + record.job.cancelled, REPEATED, record, f"{asked} model requests")
        # What was streamed since the last reset or turn must be the text that the turn committed.
        streamed, shown = "", []
        for event in record.events:
            if event.type in ("text_delta", "text_reset"):
                streamed = streamed + event.data["text"] if event.type == "text_delta" else ""
            elif event.type == "model_call":
                shown.append(streamed)
                streamed = ""
        said = [message.text for message in record.messages if message.role == "assistant"]
        self._expect(shown == said, STALE, record, f"streamed {shown}, committed {said}")
        for text in said if record.job.kind == "narrow" else ():
            request = self._requests[int(text.rpartition("#")[2])]
            self._narrow.append((request.start, request.end))

    def _check_calls(self, record):
        results = [message for message in record.messages if message.role == "tool"]
        paired = [message.execution_id for message in results] == [call.execution_id for call in record.calls]
        self._expect(paired, WRONG, record, "calls and results do not pair")
        spans = []
        for call, result in zip(record.calls, results, strict=True) if paired else ():
            spans += self._check_call(record, call, result)
        self._expect(peak(spans) <= workload.MAX_PARALLEL, SEMAPHORE, record, f"{peak(spans)} calls at once")
        if record.job.kind == "greedy":
            ran = sum(bool(self.starts[call.execution_id]) for call in record.calls)
            counted = record.info.tool_calls
            self._expect(
                ran <= counted == workload.MAX_CALLS, BUDGET, record, f"{ran} calls, {counted} counted"
            )

    def _check_call(self, record, call, result):
        """Returns when each attempt ran while it held the step. One that lost its lease holds no permit."""
        name, job = call.execution_id, record.job
        starts, retries, endings = self.starts[name], record.retries(name), record.endings(name)
        attempts = [effect["attempt"] for effect in starts]
        self._expect(len(endings) == 1, REPEATED, record, f"{name} ended {len(endings)} times")
        if call.name in ("once", "risky"):
            self._expect(len(starts) <= 1, TWICE, record, name)
        once_each = len(set(attempts)) == len(attempts) and max(attempts, default=0) <= len(retries) + 1
        self._expect(once_each, REPEATED, record, f"{name} had the attempts {attempts}")
        if call.name == "risky":
            approved = job.decisions.get(call.arguments["key"])
            self._expect(approved or not starts, WRONG, record, f"{name} ran without approval")
        if result.is_error:
            excuses = {"worker died": True, "denied": call.name == "risky" and not approved}
            excuses |= {"run ended": job.cancelled, "skipped": job.kind == "greedy"}
            excused = any(words in result.text for words, applies in excuses.items() if applies)
            self._expect(excused, WRONG, record, f"{name} gave {result.text!r}")
        elif "key" in call.arguments:
            last = len(retries) + 1
            right = result.text.startswith(f"{call.arguments['key']} by attempt {last} ") and last in attempts
            self._expect(
                right, STALE, record, f"attempt {last} held {name}, and {result.text[:30]!r} is stored"
            )
        else:
            child = call.arguments.get("prompt", "").removeprefix("Do ")
            wanted = f"Finished {child} #\\d+" if child else str(job.number + 1)
            self._expect(re.fullmatch(wanted, result.text), WRONG, record, f"{name} gave {result.text!r}")
        released = [*retries, endings[-1].time] if endings and once_each else []
        spans = [
            (effect["time"], min(self._ends.get((name, attempt), until), until))
            for effect in starts
            for attempt, until in enumerate(released, 1)
            if attempt == effect["attempt"]
        ]
        if call.name == "scarce":
            self._scarce += spans
        return spans


def _own_messages(transcript, run_id):
    """A session's runs follow each other, and each begins with a user message."""
    own, current = [], None
    for message in transcript:
        current = message.run_id if message.role == "user" else current
        if current == run_id:
            own.append(message)
    return own
