"""The promises about every run: its outcome, its turns, its calls and its limits."""

import re
from collections import Counter

from tests.chaos import agents
from tests.chaos.evidence import Broken, expect_at_most
from tests.chaos.model import TOKENS_A_CALL
from tests.chaos.tools import NOT_IDEMPOTENT, SCARCE_PERMITS
from tests.chaos.users import EDITED, STEERING

_EDIT_NOTE = re.compile(r"\[This call was approved with other arguments: .*\]\n")


def check(evidence):
    asked = Counter(request.step[0] for request in evidence.requests)
    tokens = {record.info.id: record.info.usage.total_tokens for record in evidence.records}
    for record in evidence.records:
        _check_outcome(evidence, record)
        _check_turns(evidence, record, asked[record.job.number])
        _check_calls(evidence, record)
        _check_budgets(evidence, record, tokens)
    _check_semaphores(evidence)


def _check_outcome(evidence, record):
    job, result, expect = record.job, record.result, evidence.expect
    status = "cancelled" if job.cancelled else "failed" if job.kind == "frugal" else "completed"
    expect(result.status == status, Broken.WRONG, record, f"{result.status}: {result.error}")
    expect(record.events[-1].type == "run_finished", Broken.STALE, record, "events after the end")
    expect(record.events[: len(job.followed)] == job.followed, Broken.REPLAY, record, f"saw {job.followed}")
    if result.status != "completed":
        return
    if job.kind == "typed":
        right = result.output == {"job": job.number}
    else:
        right = result.content.startswith(f"Finished job {job.number} ")
    expect(right, Broken.WRONG, record, f"the answer is {result.content!r}")
    planned = [(call.name, call.arguments) for batch in job.batches for call in batch]
    made = [(call.name, call.arguments) for call in record.calls]
    # The batch that reaches a limit of calls is the last.
    sizes = {"greedy": [6], "capped": [6, 9]}.get(job.kind, [None])
    expect(any(made == planned[:size] for size in sizes), Broken.WRONG, record, f"calls {made}")
    steerings = sum(message.text == STEERING for message in record.messages)
    expect(job.steered <= steerings <= 1, Broken.WRONG, record, f"{steerings} steering messages")
    expect(len(record.data("run_retried")) == (job.kind == "retry"), Broken.WRONG, record, "retries")
    expect(job.kind != "long" or record.data("summarization"), Broken.WRONG, record, "no summary")


def _check_turns(evidence, record, asked):
    expect = evidence.expect
    turns = [data["turn"] for data in record.data("model_call")]
    expect(turns == list(range(1, record.info.turns + 1)), Broken.REPEATED, record, f"turns {turns}")
    # A request that gave no turn must be explained by a retry, or by the run's end.
    explained = len(turns) + len(record.data("run_retried")) + record.job.cancelled
    explained += sum(data["step"].partition("-")[2].startswith("t") for data in record.data("retry"))
    expect(asked <= explained, Broken.REPEATED, record, f"{asked} model requests")
    # What was streamed since the last reset or turn must be the text that the turn committed.
    streamed, shown = "", []
    for event in record.events:
        if event.type in ("text_delta", "text_reset"):
            streamed = streamed + event.data["text"] if event.type == "text_delta" else ""
        elif event.type == "model_call":
            shown.append(streamed)
            streamed = ""
    said = [reply.text for reply in record.replies]
    expect(shown == said, Broken.STALE, record, f"streamed {shown}, committed {said}")


def _check_calls(evidence, record):
    results = [message.execution_id for message in record.messages if message.role == "tool"]
    paired = results == [call.execution_id for call in record.calls]
    evidence.expect(paired, Broken.WRONG, record, "calls and results do not pair")
    for call, result in record.answered_calls:
        _check_attempts(evidence, record, call)
        if call.name == "risky" or record.about(call.execution_id, "approval_requested"):
            _check_approval(evidence, record, call)
        if result.is_error:
            excused = any(words in result.text for words in _excuses(record.job, call))
            evidence.expect(excused, Broken.WRONG, record, f"{call.execution_id} gave {result.text!r}")
        elif call.name != "elsewhere":
            _check_result(evidence, record, call, result.text)
    spans = [span for call in record.calls for _, span in evidence.spans(record, call.execution_id)]
    expect_at_most(evidence, agents.MAX_PARALLEL, spans, Broken.SEMAPHORE, record)


def _check_attempts(evidence, record, call):
    name, expect = call.execution_id, evidence.expect
    attempts = [start["attempt"] for start in evidence.starts[name]]
    endings = len(record.endings(name))
    expect(endings == 1, Broken.REPEATED, record, f"{name} ended {endings} times")
    if call.name in NOT_IDEMPOTENT:
        expect(len(attempts) <= 1, Broken.TWICE, record, name)
    explained = max(attempts, default=0) <= len(record.retries(name)) + 1
    once_each = len(set(attempts)) == len(attempts)
    expect(once_each and explained, Broken.REPEATED, record, f"{name} had the attempts {attempts}")


def _check_approval(evidence, record, call):
    key = call.arguments["key"]
    allowed = {"approve": key, "edit": key + EDITED}.get(record.job.decisions.get(key))
    ran = {start["key"] for start in evidence.starts[call.execution_id]}
    evidence.expect(ran <= {allowed}, Broken.APPROVAL, record, f"{ran} ran, and {allowed} was approved")


def _excuses(job, call):
    """Words of the error results that this call may have."""
    excuses = {
        "worker died": True,
        "denied": job.decisions.get(call.arguments.get("key")) == "deny",
        "run ended": job.cancelled,
        "skipped": job.kind in ("greedy", "capped"),
        "timed out": call.name == "overdue",
        "earlier attempt at this call did not end": call.name == "fragile",
        "did not come in time": call.arguments.get("answered") == "never",
    }
    return [words for words, applies in excuses.items() if applies]


def _check_result(evidence, record, call, text):
    name, key, expect = call.execution_id, call.arguments.get("key"), evidence.expect
    if key is None:
        child = call.arguments.get("prompt", "").removeprefix("Do ")
        wanted = f"Finished {child} #\\d+" if child else str(record.job.number + 1)
        return expect(re.fullmatch(wanted, text), Broken.WRONG, record, f"{name} gave {text!r}")
    if record.job.decisions.get(key) == "edit":
        expect(_EDIT_NOTE.match(text), Broken.APPROVAL, record, f"{name} does not say that it was edited")
        key, text = key + EDITED, _EDIT_NOTE.sub("", text)
    last = len(record.retries(name)) + 1
    has_run = any(start["attempt"] == last for start in evidence.starts[name])
    right = has_run and text.startswith(f"{key} by attempt {last} ")
    return expect(right, Broken.STALE, record, f"attempt {last} held {name}, and {text[:30]!r} is stored")


def _check_budgets(evidence, record, tokens_by_run):
    expect, used = evidence.expect, record.info.usage.total_tokens
    spent = [data["usage"] for data in record.data("model_call") + record.data("summary_call")]
    tokens = sum(usage["input_tokens"] + usage["output_tokens"] for usage in spent)
    tokens += sum(tokens_by_run.get(data["run_id"], 0) for data in record.data("delegation"))
    expect(used == tokens, Broken.BUDGET, record, "usage and events disagree")
    if record.job.kind == "frugal":
        expect(used < agents.MAX_TOKENS + TOKENS_A_CALL, Broken.BUDGET, record, "a call past the budget")
    if record.job.kind == "greedy":
        ran = sum(bool(evidence.starts[call.execution_id]) for call in record.calls)
        counted = record.info.tool_calls
        expect(ran <= counted == agents.MAX_CALLS, Broken.BUDGET, record, f"{ran} calls, {counted} counted")


def _check_semaphores(evidence):
    calls = [(record, call) for record in evidence.of_kind("scarce") for call in record.calls]
    spans = [span for record, call in calls for _, span in evidence.spans(record, call.execution_id)]
    expect_at_most(evidence, SCARCE_PERMITS, spans, Broken.SEMAPHORE, "the limited tool")
    requests = [
        evidence.request_of(reply) for record in evidence.of_kind("narrow") for reply in record.replies
    ]
    spans = [(request.start, request.end) for request in requests]
    expect_at_most(evidence, agents.MODEL_PERMITS, spans, Broken.SEMAPHORE, "the limited model")
