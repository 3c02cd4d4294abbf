"""Summaries that are prepared before the trigger, or asked for."""

import re
from dataclasses import replace

import pytest

from celeriac.messages import Usage
from celeriac_tasks.context.base import ContextError, SummaryPart
from tests.context.driver import Session, text_of, words


def working(summarizer=lambda job: "Things happened.", **summary):
    session = Session(summarizer, window=20_000, summary={"prompt_max_tokens": 3000, **summary})
    session.may_start_ahead = True
    session.ask("Go")
    return session


def work(session, until, tokens=500, rounds_end=True):
    for _ in range(500):
        session.request()
        if until():
            return
        if rounds_end:
            session.end_round()
        session.reply("", [f"<{len(session.transcript) + 1}> {words(tokens)}"])
    raise AssertionError("it never came to that")


def summarized(session):
    prompts = "".join(job.prompt for job in session.jobs if job.kind == "summarize")
    return [int(seq) for seq in re.findall(r"<(\d+)>", prompts)]


def test_requests_only_grow_until_the_swap_which_needs_no_call():
    session = working()
    work(session, until=lambda: session.memory.ahead and session.memory.ahead.plan.slots[0])
    rounds = len(session.rounds)
    work(session, until=lambda: session.summaries)
    *before, swapped = session.sent
    assert all(sent.context is None and not sent.events for sent in before)
    assert [name for name, _ in swapped.events] == ["context_overflow", "summarization"]
    assert (len(session.rounds), session.waits) == (rounds, 0)
    assert swapped.estimated_tokens < session.manager.trigger * 0.75
    assert session.data("summarization")[0]["usage"]["output_tokens"] == 5 * len(session.jobs)


def test_each_turn_is_summarized_once_over_many_swaps():
    session = working()
    work(session, until=lambda: len(session.summaries) == 5)
    seen = summarized(session)
    assert seen == list(range(2, seen[-1] + 1, 2)) and not session.waits


def test_a_late_round_is_waited_for_and_not_made_again():
    session = working()
    work(session, until=lambda: session.summaries, rounds_end=False)
    assert session.waits == 1 and len(session.data("context_overflow")) == 1
    assert [jobs[0].kind for jobs in session.rounds] == ["summarize", "merge"]


@pytest.mark.parametrize(("tokens", "share"), [(50, 0.89), (1000, 0.55)])
def test_the_slower_a_context_grows_the_later_the_work_starts(tokens, share):
    session = working()
    work(session, until=lambda: session.out, tokens=tokens)
    assert share < session.sent[-1].estimated_tokens / session.manager.trigger < share + 0.1


def test_nothing_is_prepared_with_ahead_off():
    session = working(ahead=False)
    work(session, until=lambda: session.summaries)
    assert not any(sent.ahead for sent in session.sent)


def test_a_failure_ahead_is_tried_again_only_at_the_trigger():
    session = working(lambda job: SummaryPart(None, Usage(), "down"))
    work(session, until=lambda: session.back or (session.memory.ahead and not session.memory.ahead.plan))
    session.summarizer = lambda job: "Recovered."
    work(session, until=lambda: session.summaries)
    assert session.summaries == ["Recovered."] and sum(bool(sent.ahead) for sent in session.sent) == 1


@pytest.mark.parametrize("rounds_end", [True, False], ids=["before the trigger", "at the trigger"])
def test_only_a_chunk_that_was_too_long_is_sent_again(rounds_end):
    def refuse_the_first(job):
        return SummaryPart(None, Usage(), "too long", overflow=True) if job is session.jobs[0] else "Fine."

    session = working(refuse_the_first)
    work(session, until=lambda: session.summaries, rounds_end=rounds_end)
    refused = {int(seq) for seq in re.findall(r"<(\d+)>", session.jobs[0].prompt)}
    seen = summarized(session)
    assert {seq for seq in seen if seen.count(seq) > 1} == refused < set(seen)
    assert session.memory.halvings == 1 and len(session.data("context_overflow")) == 1


def test_a_plan_is_void_once_another_summary_has_taken_its_base_s_place():
    session = working(lambda job: "Stale.")
    work(session, until=lambda: session.memory.ahead and session.memory.ahead.plan.slots[0])
    session.memory = replace(session.memory, summary="Made elsewhere.", covered=2)
    session.summarizer = lambda job: "Stale." if "Stale." in job.prompt else "Fresh."
    work(session, until=lambda: session.summaries)
    assert session.summaries == ["Fresh."]


def test_recent_turns_stay_whole_when_the_trigger_comes_early():
    session = working()
    work(session, until=lambda: session.out, tokens=100)
    recent = session.context[-8:]
    session.reply("", [words(2500)])
    sent = session.request()
    assert session.summaries and list(sent.messages[-10:-2]) == recent


def test_on_demand_all_is_summarized_once_and_recent_turns_stay():
    session = Session(preserve_recent_turns=2, identifier_ledger=False)
    session.chat(6)
    sent = session.summarize()
    assert re.findall(r"question-(\d)", session.jobs[0].prompt) == list("012345")
    assert re.findall(r"answer-(\d)", text_of(sent.messages)) == list("45")
    assert session.summarize().memory.summary == "Things happened." and len(session.jobs) == 1


def test_on_demand_builds_on_the_work_ahead():
    session = working()
    work(session, until=lambda: session.out)
    session.reply("Done")
    session.summarize()
    seen = summarized(session)
    assert seen == list(range(2, len(session.transcript) - 1, 2)) and len(session.summaries) == 1


def test_a_failure_on_demand_is_an_error_and_drops_nothing():
    session = Session(lambda job: SummaryPart(None, Usage(), "down"))
    session.chat(8)
    with pytest.raises(ContextError, match="Summarizing failed: down"):
        session.summarize()
    assert session.context == session.transcript
