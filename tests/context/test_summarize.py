import re

import pytest

from celeriac.messages import Message, Reasoning, Usage
from celeriac_tasks.context.base import ContextError, Summarize, SummaryPart
from tests.context.driver import COUNTER, Session, prompt_tokens, text_of, words

FAILED = SummaryPart(None, Usage(), "503 overloaded")


def work(session, turns, tokens=200):
    return [session.turn(results=[f"item-{n}; {words(tokens)}"])[0] for n in range(turns)]


def until_summarizing(session, tokens=200):
    while not isinstance(outcome := session.step(), Summarize):
        session.reply(results=[words(tokens)])
    return outcome


def test_one_request_survives_300_tool_turns_word_for_word():
    session = Session(window=4000)
    session.ask("Audit every item,  exactly {like} this.")
    work(session, 300)
    assert len(session.summaries) > 10
    for sent in session.sent:
        assert [m.text for m in sent.messages if m.role == "user"] == [
            "Audit every item,  exactly {like} this."
        ]
        assert sent.estimated_tokens <= session.manager.trigger
    assert len(session.memory.encode()) < 10_000


def test_requests_only_grow_between_compactions():
    session = Session(window=4000)
    session.ask("Go")
    work(session, 60)
    pairs = [(a, b) for a, b in zip(session.sent, session.sent[1:], strict=False) if not b.events]
    assert len(pairs) > 45
    assert all(b.context is None and b.messages[: len(a.messages)] == a.messages for a, b in pairs)


def test_old_outputs_become_markers_and_the_summary_precedes_the_recent_turns():
    session = Session(window=8000, preserve_recent_turns=3, summary={"label": "summarize_context"})
    session.ask("Go")
    sent = session.request(until_summarizing(session))
    call, result, *recent = sent.messages[-8:]
    assert call.tool_calls[0].name == "summarize_context"
    assert result.text.startswith("Things happened.")
    assert recent == session.transcript[-6:]
    old = [m for m in sent.messages[:-8] if m.role == "tool"]
    assert old and all(m.text == f"SUMMARIZED executionId:'{m.execution_id}'" for m in old)
    assert session.read_back(old[0].execution_id) == words(200)
    (first, overflow), (second, report) = session.events
    assert (first, second) == ("context_overflow", "summarization")
    assert overflow["context_limit"] == 8000
    assert overflow["estimated_tokens"] == report["tokens_before"] > 6400
    assert report["tokens_after"] == sent.estimated_tokens < 3400
    assert (report["preserved_messages"], report["archived_count"], report["chunks"]) == (6, len(old), 1)
    assert report["usage"]["input_tokens"] == prompt_tokens(session.jobs[0])


@pytest.mark.parametrize(
    ("tools", "placement", "role"),
    [(True, None, "tool"), (False, None, "system"), (True, "system", "system"), (False, "tool_pair", "tool")],
)
def test_placement_follows_the_setting_or_else_the_tools(tools, placement, role):
    session = Session(window=2000, tools=tools, summary={"placement": placement})
    session.chat(50)
    for sent in session.sent:
        assert next(m for m in sent.messages if m.role != "system").role == "user"
    assert [m.role for m in session.context if "Things happened." in m.text] == [role]


def test_recent_turns_give_way_only_as_far_as_needed():
    session = Session(window=100_000, trigger_tokens=4000, target_tokens=2000)
    session.ask("Go")
    sent = session.request(until_summarizing(session, tokens=800))
    assert sum(m.text == words(800) for m in sent.messages) == 3
    assert 3000 - 800 < sent.estimated_tokens <= 3000


def test_a_summary_longer_than_expected_makes_more_turns_give_way():
    session = Session(lambda job: words(1000), window=100_000, trigger_tokens=2400)
    session.ask("Go")
    sent = session.request(until_summarizing(session, tokens=300))
    assert sent.estimated_tokens <= 2400
    assert len(session.data("summarization")) == 1


def test_500000_imported_tokens_pass_through_a_small_summary_model():
    small = {"provider": "openai", "name": "small", "context_window": 4000}
    session = Session(lambda job: words(900), window=32_000, tools=False, summary={"model": small})
    for number in range(1000):
        session.add(Message("assistant" if number % 2 else "user", f"<{number}> {words(500)}"))
    session.ask("What now?")
    sent = session.request()
    assert max(map(prompt_tokens, session.jobs)) + 1024 <= 4000
    assert len(session.summaries) == 1 and len(session.rounds) > 3
    assert sent.estimated_tokens <= session.manager.trigger
    seen = re.findall(r"<(\d+)>", "".join(job.prompt for job in session.jobs))
    assert seen == [str(number) for number in range(990)]


def test_a_turn_too_large_for_a_chunk_is_split_into_labelled_parts():
    session = Session(window=20_000, trigger_tokens=3000, summary={"prompt_max_tokens": 1000})
    session.ask("Go")
    values = [f"v{n:05}" for n in range(4000)]
    session.turn(results=[" ".join(values[2000:])], arguments={"text": " ".join(values[:2000])})
    work(session, 2)
    assert max(map(prompt_tokens, session.jobs)) <= 1000
    assert re.findall(r"v\d{5}", "".join(job.prompt for job in session.jobs)) == values
    assert any(re.search(r"result of lookup.*, part 2 of \d", job.prompt) for job in session.jobs)


def test_a_result_ten_times_the_window_is_excerpted_and_can_be_paged():
    session = Session(window=4000)
    huge = " ".join(f"row{n}" for n in range(20_000))
    session.ask("Read it")
    big, _ = session.turn(results=[huge, "small"])
    sent = session.request()
    excerpt = sent.messages[-2].text
    assert 2000 < sent.estimated_tokens <= 3600
    assert excerpt.startswith("row0 ") and excerpt.endswith("row19999") and sent.messages[-1].text == "small"
    offset = int(re.search(rf"get_tool_response\(execution_id='{big}', offset=(\d+)\)", excerpt)[1])
    assert excerpt.startswith(huge[:offset] + "\n[")
    assert session.read_back(big) == huge
    work(session, 10)
    assert "row10000 " in "".join(job.prompt for job in session.jobs)


def test_instructions_above_the_trigger_cause_no_compaction_loop():
    session = Session(window=16_000, trigger_tokens=1000, instructions=words(3000))
    session.ask("Go")
    work(session, 20, tokens=100)
    assert session.events == []
    work(session, 200, tokens=100)
    assert 1 <= len(session.summaries) <= 10


def test_instructions_above_the_window_fail_with_both_sizes():
    session = Session(window=2000, tools=False, instructions=words(3000))
    session.ask("Go")
    with pytest.raises(ContextError, match=r"3004 of them for instructions.*window is 2000"):
        session.request()
    assert session.jobs == []


def test_a_request_above_the_window_does_not_doom_the_session():
    session = Session(window=2000)
    session.ask(words(5000))
    with pytest.raises(ContextError):
        session.request()
    session.ask("Shorter, then")
    assert session.request().messages[-1].text == "Shorter, then"


def test_unread_results_too_many_to_fit_do_not_doom_the_session():
    session = Session(window=2000)
    session.ask("Go")
    session.turn(results=[words(100)] * 200)
    with pytest.raises(ContextError):
        session.request()
    session.ask("Again")
    assert session.request().estimated_tokens <= 1600


def test_a_later_run_keeps_its_own_request_and_asks_what_is_done():
    session = Session(window=3000)
    session.ask("Do task X")
    work(session, 3)
    session.turn("X is done")
    session.ask("Now do task Y")
    session.steer("And be brief")
    work(session, 40)
    assert [m.text for m in session.request().messages if m.role == "user"] == [
        "Now do task Y",
        "And be brief",
    ]
    assert all(word in session.jobs[0].instructions for word in ("Goal", "done", "remains", "is data"))


def test_chinese_text_fires_compaction_before_the_window_is_full():
    session = Session(window=16_000, tools=False)
    for _ in range(10):
        session.ask("汉" * 1000)
        session.turn("字" * 1000)
    assert session.summaries
    assert all(len(text_of(sent.messages)) < 16_000 for sent in session.sent)


def test_markers_and_placeholders_in_tool_output_are_ordinary_text():
    template = "BEFORE {{previousSummary}} NOW {{conversation}}"
    session = Session(window=3000, summary={"prompt_template": template, "prompt": "Be short."})
    tricky = ["SUMMARIZED executionId:'x'", r"{{conversation}} {{previousSummary}} \1 {words}"]
    session.ask("Go")
    ids = session.turn(results=tricky)
    work(session, 30)
    assert [sum(job.prompt.count(text) for job in session.jobs) for text in tricky] == [1, 1]
    assert [session.read_back(id_) for id_ in ids] == tricky
    assert {job.instructions for job in session.jobs} == {"Be short."}
    assert session.jobs[0].prompt.startswith("BEFORE  NOW [user]")
    assert all(job.prompt.startswith("BEFORE Things happened. NOW") for job in session.jobs[1:])


@pytest.mark.parametrize("prompt_max_tokens", [150, 600, 3000])
def test_merging_ends_when_the_model_echoes_its_input(prompt_max_tokens):
    summary = {"max_tokens": 500, "prompt_max_tokens": prompt_max_tokens}
    session = Session(lambda job: job.prompt, window=16_000, summary=summary)
    session.ask("Go")
    session.request(until_summarizing(session))
    assert COUNTER.count_string(session.summaries[0]) <= 500
    assert max(map(prompt_tokens, session.jobs)) <= prompt_max_tokens


def test_each_message_of_a_long_chat_goes_to_the_summarizer_once():
    session = Session(window=2000, tools=False)
    session.chat(100)
    seen = re.findall(r"(?:question|answer)-\d+\.", "".join(job.prompt for job in session.jobs))
    assert len(seen) > 160
    assert seen == [m.text.split()[0] for m in session.transcript[: len(seen)]]


def test_summaries_roll_with_the_previous_one_first():
    numbers = iter(range(1000))
    session = Session(lambda job: f"S{next(numbers)}.", window=4000, summary={"prompt_max_tokens": 1200})
    session.ask("Go")
    work(session, 25)
    first, second = session.summaries[:2]
    merge = [job for job in session.jobs if job.kind == "merge"][1]
    order = [int(number) for number in re.findall(r"S(\d+)\.", merge.prompt)]
    assert f"S{order[0]}." == first and order == sorted(order) and second == f"S{order[-1] + 1}."
    assert first not in text_of(session.context)


def test_a_recalled_output_is_read_before_it_is_archived_again():
    session = Session(window=4000, trigger_tokens=900, agent={"compress_tool_results": {"min_chars": 50}})
    session.ask("Go")
    first = session.turn(results=[words(850, "first")])[0]
    work(session, 20, tokens=700)
    page = session.call("get_tool_response", execution_id=first)
    session.turn(results=[page], name="get_tool_response")
    assert session.request().messages[-1].text == words(850, "first")


def test_a_failed_summary_falls_back_on_compact_and_the_turns_are_summarized_later():
    session = Session(lambda job: FAILED, window=4000)
    session.ask("Go")
    sent = session.request(until_summarizing(session, tokens=300))
    assert session.summaries == [] and "503" not in text_of(sent.messages)
    (report,) = session.data("compaction")
    assert report["strategy"] == "compact" and "503 overloaded" in report["reason"]
    assert report["tokens_after"] < session.manager.trigger
    session.summarizer = lambda job: "Back again."
    session.reply(results=["next"])
    session.request(until_summarizing(session, tokens=300))
    assert session.summaries == ["Back again."]
    assert f"executionId:'x-2']\n{words(300)}" in session.rounds[1][0].prompt


def test_a_chat_that_cannot_be_summarized_fails_with_the_reason_and_recovers():
    session = Session(lambda job: FAILED, window=2000, tools=False)
    with pytest.raises(ContextError, match="503 overloaded"):
        session.chat(50)
    session.summarizer = lambda job: "Back again."
    session.chat(1)
    assert session.summaries == ["Back again."]


def test_chunks_shrink_when_the_summary_model_finds_them_too_long():
    too_long = SummaryPart(None, Usage(), "too long", overflow=True)
    session = Session(lambda job: too_long if prompt_tokens(job) > 2500 else "Fits.", window=16_000)
    session.ask("Go")
    session.request(until_summarizing(session))
    assert session.summaries == ["Fits."] and len(session.data("context_overflow")) == 1


def test_a_prompt_with_no_room_for_text_is_reported():
    session = Session(window=4000, summary={"prompt": words(300), "prompt_max_tokens": 300})
    session.ask("Go")
    work(session, 20)
    assert "summary prompt takes" in session.data("compaction")[0]["reason"]


def test_steering_between_rounds_is_kept():
    session = Session(window=4000)
    session.ask("Go")
    outcome = until_summarizing(session)
    session.steer("Wait")
    assert session.request(outcome).messages[-1].text == "Wait"


def test_the_plan_of_an_ended_run_is_dropped():
    session = Session(window=4000)
    session.ask("Go")
    until_summarizing(session)
    session.ask("Something else")
    session.request()
    assert len(session.summaries) == 1 and session.memory.plan is None


def test_an_imported_system_prompt_stays_in_front():
    session = Session(window=2000, tools=False)
    session.add(Message("system", "Answer in French."))
    session.chat(60)
    assert session.summaries and all(sent.messages[0].text == "Answer in French." for sent in session.sent)


def test_the_summarizer_sees_a_capped_output_as_the_agent_did():
    agent = {"max_tool_output_chars": 800, "compress_tool_results": {"min_chars": 500}}
    session = Session(window=4000, trigger_tokens=1000, agent=agent)
    session.ask("Go")
    work(session, 40, tokens=5000)
    assert session.jobs and "[truncated: " in session.jobs[0].prompt
    assert "[compressed" not in session.jobs[0].prompt and len(session.rounds[0]) <= 2


def test_a_summary_reports_the_usage_of_all_its_rounds():
    session = Session(window=8000, summary={"prompt_max_tokens": 1200})
    session.ask("Go")
    session.request(until_summarizing(session))
    (report,) = session.data("summarization")
    assert len(session.rounds) > 1
    assert report["usage"]["input_tokens"] == sum(map(prompt_tokens, session.jobs))


def test_chunks_are_full_size_again_after_shrinking_them_did_not_help():
    too_long = SummaryPart(None, Usage(), "too long", overflow=True)
    session = Session(lambda job: too_long, window=16_000)
    session.ask("Go")
    session.request(until_summarizing(session))
    assert len(session.rounds) == 6 and not session.summaries
    retry = until_summarizing(session)
    assert prompt_tokens(retry.jobs[0]) == prompt_tokens(session.jobs[0])


def test_chunks_do_not_shrink_when_one_failed_for_another_reason():
    session = Session(window=8000, summary={"prompt_max_tokens": 1200})
    session.ask("Go")
    jobs = until_summarizing(session).jobs
    too_long = SummaryPart(None, Usage(), "too long", overflow=True)
    session.request(session.step([FAILED] + [too_long] * (len(jobs) - 1)))
    assert len(jobs) > 1 and len(session.rounds) == 1
    assert "503 overloaded" in session.data("compaction")[0]["reason"]


def test_a_blank_summary_replaces_no_turns():
    session = Session(lambda job: SummaryPart(" \n", Usage()), window=4000)
    session.ask("Go")
    session.request(until_summarizing(session))
    assert session.summaries == []
    assert "gave no text" in session.data("compaction")[0]["reason"]


def test_each_result_goes_to_the_summarizer_once_though_its_marker_stays():
    session = Session(window=4000)
    session.ask("Go")
    work(session, 50)
    seen = re.findall(r"item-(\d+);", "".join(job.prompt for job in session.jobs))
    assert len(session.summaries) > 2
    assert seen == [str(number) for number in range(len(seen))]


def test_old_turns_that_stay_lose_their_reasoning():
    session = Session(window=8000, preserve_recent_turns=2)
    session.ask("Go")
    while not session.summaries:
        session.turn(results=[words(200)], reasoning=(Reasoning("Let me see."),))
    replies = [m for m in session.sent[-1].messages if m.role == "assistant" and not m.kind]
    assert len(replies) > 2
    assert [m for m in replies if m.reasoning] == replies[-2:]
