"""Context management through real worker processes."""

import itertools
import re

import pytest

from celeriac.testing import Call, Failure, Reply
from celeriac.testing.rules import request_tokens
from tests.context.driver import words
from tests.support.lab import events_of, tool_results

WINDOW = 4000
SUMMARIZER = {"name": "summarizer", "context_window": WINDOW}


def agent(id_, tools=True, window=WINDOW, **context):
    return {
        "id": id_,
        "instructions": "You help.",
        "model": {"context_window": window},
        "tools": ["tests.support.toolbox:echo"] if tools else [],
        "context": {"summary": {"model": SUMMARIZER, "max_tokens": 300}, **context},
    }


@pytest.fixture(scope="module")
def lab(make_module_lab):
    agents = [
        agent("worker"),
        agent("forgetful", preserve_recent_turns=1),
        agent("chat", tools=False),
        {**agent("shaped", summary={}), "model": {"context_window": WINDOW, "options": {"stop": ["END"]}}},
        agent("misinformed", window=100_000),
        agent("sliding-window", strategy="sliding-window", max_turns=3),
        agent("compact", strategy="compact", preserve_recent_turns=1),
        agent("custom", strategy="custom", compress="tests.context.compressors:last_turns_async"),
        agent("unpaired", strategy="custom", compress="tests.context.compressors:no_results"),
        agent("none", strategy="none"),
        {**agent("terse"), "compress_tool_results": True, "max_tool_output_chars": 1000},
    ]
    return make_module_lab(agents, "all", context_window=WINDOW)


def play(lab, replies, summaries=()):
    """The agent gives `replies`, which may be functions of the request; the summary model `summaries`."""
    replies, summaries = iter(replies), itertools.chain(summaries, itertools.repeat("Things happened."))

    def script(request):
        reply = next(summaries if request["model"] == "summarizer" else replies)
        return reply(request) if callable(reply) else reply

    lab.script(script)


def echoes(count, tokens=400):
    return [Call("echo", {"text": f"item{n:03} ", "times": tokens // 2}) for n in range(count)]


def requests_to(lab, model):
    return [request for request in lab.requests if request["model"] == model]


def prompts(lab):
    return "".join(request["messages"][-1]["content"] for request in requests_to(lab, "summarizer"))


def finish(lab, agent_id, **options):
    run, result = lab.run(agent_id, **options)
    assert (result.status, result.error) == ("completed", None)
    return run, lab.client.session(result.session_id)


@pytest.mark.parametrize("agent_id", ["worker", "sliding-window", "compact", "custom", "terse"])
def test_each_strategy_fits_the_window_and_keeps_the_originals(lab, agent_id):
    play(lab, [*echoes(14), "Done"])
    run, session = finish(lab, agent_id, prompt="Count the items")
    assert not lab.model.rejected
    for request in requests_to(lab, agent_id):
        assert {"role": "user", "content": "Count the items"} in request["messages"]
    ids = [call["execution_id"] for call in events_of(run, "tool_call") if call["phase"] == "success"]
    assert [session.tool_output(id_) for id_ in ids] == [f"item{n:03} " * 200 for n in range(14)]
    assert sum(len(m.text) for m in session.context()) < sum(len(m.text) for m in session.transcript()) * 0.7
    assert bool(prompts(lab)) == bool(session.summaries()) == (agent_id == "worker")


@pytest.mark.parametrize(
    ("agent_id", "cause"), [("none", "window is 4000"), ("unpaired", "compressors:no_results")]
)
def test_a_run_that_cannot_make_a_request_fails_with_the_cause(lab, agent_id, cause):
    play(lab, echoes(14))
    _, result = lab.run(agent_id)
    assert result.status == "failed" and cause in result.error and not lab.model.rejected


def test_a_throttled_summary_is_retried_and_leaves_no_error_text(lab):
    play(lab, [*echoes(8, 320), "Done"], [Failure(429, "Slow down", {"Retry-After": "0"})])
    run, session = finish(lab, "worker")
    assert len(session.summaries()) == 1 and len(events_of(run, "retry")) == 1
    assert events_of(run, "summarization")[0]["summary"] == "Things happened."
    assert "Slow down" not in repr(session.context())


def test_a_summary_that_thinking_cut_short_is_not_stored(lab):
    play(lab, [*echoes(8, 320), "Done"], [Reply("Goal: the user wants", finish_reason="length")])
    run, _ = finish(lab, "worker")
    assert len(events_of(run, "retry")) == 1 and "Goal: the user wants" not in prompts(lab)
    assert [data["summary"] for data in events_of(run, "summarization")] == ["Things happened."]


def test_the_agents_stop_sequences_are_not_sent_with_its_summaries(lab):
    replies = iter([*echoes(8, 320), "Done"])
    lab.script(lambda request: next(replies) if request.get("tools") else "Things happened.")
    finish(lab, "shaped")
    assert {(bool(r.get("tools")), "stop" in r) for r in lab.requests} == {(True, True), (False, False)}


def test_a_summary_cut_off_before_any_text_is_retried_with_more_room(lab):
    play(lab, [*echoes(8, 320), "Done"], [Reply(None, finish_reason="length")])
    run, _ = finish(lab, "worker")
    first, *later = (
        r.get("max_tokens") or r["max_completion_tokens"] for r in requests_to(lab, "summarizer")
    )
    assert first == 300 < max(later)
    assert [data["summary"] for data in events_of(run, "summarization")] == ["Things happened."]


def test_a_summary_model_that_keeps_failing_is_replaced_by_compact(lab):
    play(lab, [*echoes(8, 320), "Done"], itertools.repeat(Call("echo")))
    run, session = finish(lab, "worker")
    assert session.summaries() == [] and "called a tool" in events_of(run, "compaction")[0]["reason"]


def test_500000_imported_tokens_become_one_summary(lab):
    history = [{"role": ("user", "assistant")[n % 2], "content": f"<{n}> {words(500)}"} for n in range(1000)]
    play(lab, ["Done"])
    run, session = finish(lab, "chat", history=history)
    assert not lab.model.rejected and len(session.summaries()) == 1
    assert max(map(request_tokens, requests_to(lab, "summarizer"))) + 300 <= WINDOW
    assert events_of(run, "summarization")[0]["chunks"] > 125
    seen = sorted(map(int, re.findall(r"<(\d+)>", prompts(lab))))
    assert len(seen) > 990 and seen == list(range(len(seen)))


def test_a_huge_result_is_excerpted_and_the_model_reads_on(lab):
    def read_on(request):
        id_, offset = re.search(r"execution_id='(.+)', offset=(\d+)", tool_results(request)[-1]).groups()
        return Call("get_tool_response", {"executionId": id_, "offset": int(offset) // 10 * 10, "limit": 20})

    play(lab, [Call("echo", {"text": "0123456789", "times": 16_000}), read_on, "Done"])
    finish(lab, "worker")
    assert not lab.model.rejected
    assert tool_results(requests_to(lab, "worker")[-1])[-1].startswith("01234567890123456789\n[")


def test_chinese_text_is_compacted_before_the_provider_refuses(lab):
    play(lab, itertools.repeat("字" * 500))
    for _ in range(6):
        _, session = finish(lab, "chat", prompt="汉" * 500, session_id="chinese")
    assert session.summaries() and not lab.model.rejected


def test_each_message_of_a_long_chat_is_summarized_once(lab):
    play(lab, (f"<{2 * n + 1}> {words(40)}" for n in range(100)))
    runs = [lab.client.submit("chat", f"<{2 * n}> {words(40)}", session_id="long") for n in range(100)]
    assert runs[-1].result(timeout=90).status == "completed"
    seen = list(map(int, re.findall(r"<(\d+)>", prompts(lab))))
    assert len(seen) > 120 and sorted(seen) == list(range(len(seen)))


def test_an_output_recalled_right_after_a_compaction_is_read(lab):
    def work_or_recall(request):
        results = tool_results(request)
        if results and results[-1] == "item000 " * 200 and len(results) > 1:
            return "Read it"
        archived = re.search(r"SUMMARIZED executionId:'(.+?)'", " ".join(results))
        return Call("get_tool_response", {"execution_id": archived[1]}) if archived else next(calls)

    calls = iter(echoes(20))
    play(lab, itertools.repeat(work_or_recall))
    _, session = finish(lab, "forgetful")
    assert session.transcript()[-1].text == "Read it"


def test_recall_finds_this_session_and_no_other(lab):
    play(lab, [Call("echo", {"text": "walrus-77"}), Call("search_history", {"query": "WALRUS"}), "Done"])
    finish(lab, "worker")
    id_ = re.search(r"echo, execution_id='(.+?)'", tool_results(lab.requests[-1])[-1])[1]
    play(
        lab,
        [
            [Call("search_history", {"query": "walrus"}), Call("get_tool_response", {"execution_id": id_})],
            "Done",
        ],
    )
    finish(lab, "worker")
    found, read = tool_results(lab.requests[-1])
    assert found == "No matches." and "No output in this session" in read


def test_a_request_that_the_provider_refuses_is_compacted_harder(lab):
    play(lab, [*echoes(20), Call("echo", {"text": "big ", "times": 9000}), "Done"])
    _, session = finish(lab, "misinformed")
    assert 1 <= len(lab.model.rejected) <= 3 and session.summaries()
