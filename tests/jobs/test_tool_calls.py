"""Tool limits and tool failures, on two real worker processes."""

import pytest

from celeriac.testing import Call, Reply
from tests.support.lab import events_of, tool_results
from tests.support.servers import wait_until
from tests.support.toolbox import most_at_once

TOOLS = ["tests.support.toolbox:TOOLS"]
AGENTS = [
    {"id": "plain", "instructions": "Be brief.", "tools": TOOLS},
    {"id": "bounded", "tools": TOOLS, "limits": {"max_tool_calls": 7, "max_parallel_tools": 3}},
    {"id": "capped", "tools": TOOLS, "max_tool_output_chars": 500},
]


@pytest.fixture(scope="module")
def lab(make_module_lab):
    lab = make_module_lab(AGENTS)
    # Two slots each, so that three calls at once need both processes.
    lab.start_workers("all", "all", concurrency=2)
    return lab


def echoes(count):
    return [Call("echo", {"text": f"call {n}"}) for n in range(count)]


def test_job_calls_a_tool_and_answers(lab):
    lab.script(Call("echo", {"text": "pong"}), "It said pong.")
    run, result = lab.run("plain", "Ping it")

    assert (result.status, result.content, result.error, result.tool_calls) == (
        "completed",
        "It said pong.",
        None,
        1,
    )
    assert result.usage.input_tokens > result.usage.output_tokens > 0
    assert lab.requests[0]["messages"] == [
        {"role": "system", "content": "Be brief."},
        {"role": "user", "content": "Ping it"},
    ]
    transcript = lab.client.session(run.session_id).transcript()
    assert [(m.role, m.text) for m in transcript] == [
        ("user", "Ping it"),
        ("assistant", ""),
        ("tool", "pong"),
        ("assistant", "It said pong."),
    ]
    kinds = [event.type for event in run.events() if event.type != "text_delta"]
    assert kinds == ["run_started", "model_call", "tool_call", "tool_call", "model_call", "run_finished"]
    assert "".join(data["text"] for data in events_of(run, "text_delta")) == "It said pong."
    start, success = events_of(run, "tool_call")
    execution_id = transcript[2].execution_id
    call = {"name": "echo", "execution_id": execution_id, "args": {"text": "pong"}}
    assert start == {**call, "phase": "start", "duration_ms": None}
    assert success == {**call, "phase": "success", "duration_ms": success["duration_ms"]}
    assert events_of(run, "run_finished") == [
        {"status": "completed", "content": "It said pong.", "error": None}
    ]


def test_batch_that_crosses_the_budget_runs_the_calls_that_fit(lab):
    lab.script([Call("wait_for", {"gate": f"g{n}"}) for n in range(10)], "Done.")
    run = lab.client.submit("bounded", "Go")

    def started():
        return [effect["text"] for effect in lab.effects(run) if effect["what"] == "start"]

    # The first call stays open throughout: each freed permit passes on at once, not in waves.
    wait_until(lambda: len(started()) == 3)
    for count, gate in enumerate(["g2", "g1", "g4", "g3"], 4):
        lab.open_gate(gate)
        wait_until(lambda count=count: len(started()) == count)
    for gate in ("g6", "g5", "g0"):
        lab.open_gate(gate)
    result = run.result(60)

    assert (result.status, result.content, result.tool_calls) == ("completed", "Done.", 7)
    assert sorted(started()) == [f"g{n}" for n in range(7)]
    assert most_at_once(lab.effects(run)) == 3
    assert len({effect["pid"] for effect in lab.effects(run)}) == 2
    final = lab.requests[1]
    assert tool_results(final)[:7] == [f"g{n}" for n in range(7)]
    assert ["skipped" in text for text in tool_results(final)[7:]] == [True] * 3
    skipped = [data["args"]["gate"] for data in events_of(run, "tool_call") if data["phase"] == "skipped"]
    assert skipped == ["g7", "g8", "g9"]
    assert events_of(run, "tool_limit_finalize") == [{"max_tool_calls": 7}]
    assert "Answer directly" in final["messages"][-1]["content"]
    assert (final["tool_choice"], final["tools"]) == ("none", lab.requests[0]["tools"])


def test_model_that_ignores_the_notice_gets_plain_text_and_then_fails(lab):
    lab.script(echoes(8), echoes(1), echoes(1))
    run, result = lab.run("bounded")

    assert (result.status, result.tool_calls) == ("failed", 7)
    assert "kept calling tools" in result.error
    assert sum(effect["what"] == "start" for effect in lab.effects(run)) == 7
    plain = lab.requests[2]
    assert "tools" not in plain
    assert not any(m["role"] == "tool" or "tool_calls" in m for m in plain["messages"])
    assert "call 6" in str(plain["messages"])


def test_next_run_has_a_fresh_budget_and_no_notice(lab):
    lab.script(echoes(8), "First.", echoes(7), "Second.")
    lab.client.chat("bounded", "fresh", "One")
    assert not any("Answer directly" in message.text for message in lab.client.session("fresh").context())
    result = lab.client.chat("bounded", "fresh", "Two")

    assert (result.content, result.tool_calls) == ("Second.", 7)
    assert "Answer directly" not in str(lab.requests[2:])
    assert lab.requests[3].get("tool_choice") != "none"


@pytest.mark.parametrize(("asked", "ran"), [(2, 2), (0, 0), (50, 7)])
def test_limits_at_submission_can_only_lower_the_agents(lab, asked, ran):
    lab.script(echoes(9), "Done.")
    assert lab.run("bounded", limits={"max_tool_calls": asked})[1].tool_calls == ran


@pytest.mark.parametrize(
    ("call", "told"),
    [
        (Call("no_such_tool"), "Unknown tool 'no_such_tool'"),
        (Call("echo", {"times": "many"}), "times"),
        (Call("echo", '{"text": "a.t'), "not a complete JSON object"),
        (Call("misbehave", {"how": "raise"}), "ValueError: no such row"),
        (Call("misbehave", {"how": "refuse"}), "Error: Not allowed"),
        (Call("misbehave", {"how": "sys.exit"}), "SystemExit"),
        (Call("misbehave_briefly", {"how": "hang"}), "timed out after 0.5 seconds"),
        (Call("nap", {"seconds": 60}), "timed out after 0.5 seconds"),
    ],
)
def test_failed_call_counts_and_gives_the_model_an_error_result(lab, call, told):
    lab.script([call, Call("echo", {"text": "next"})], "Sorry.")
    run, result = lab.run("plain")

    assert (result.status, result.tool_calls) == ("completed", 2)
    error, following = tool_results(lab.requests[1])
    assert told in error
    assert following == "next"
    assert [data["phase"] for data in events_of(run, "tool_call")] == ["start", "error", "start", "success"]


def test_last_call_of_a_cut_off_reply_does_not_run(lab):
    lab.script(Reply(calls=echoes(2), finish_reason="length"), "Done.")
    lab.run("plain")
    whole, cut = tool_results(lab.requests[1])
    assert whole == "call 0"
    assert "did not run" in cut


def test_calls_that_share_an_id_each_get_their_own_result(lab):
    same = [
        Call("echo", {"text": text}, id=id)
        for text, id in zip("abcd", ["call_0", "call_0", "", ""], strict=True)
    ]
    lab.script(same, same[:1], "Done.")
    assert lab.run("plain")[1].status == "completed"
    assert tool_results(lab.requests[2]) == list("abcda")


def test_retries_repeat_a_failing_call_without_spending_budget(lab):
    lab.script(Call("misbehave_again", {"how": "raise", "until_attempt": 3}), "Done.")
    run, result = lab.run("plain")

    assert (tool_results(lab.requests[1]), result.tool_calls) == (["fine on attempt 3"], 1)
    assert [data["attempt"] for data in events_of(run, "retry")] == [2, 3]
    assert len({effect["execution_id"] for effect in lab.effects(run)}) == 1


def test_async_tools_work_after_one_has_blocked_their_loop(lab):
    blocker = Call("nap", {"seconds": 600, "blocking": True})
    lab.script([blocker, *[Call("nap", {"seconds": 0})] * 4], "Done.")
    lab.run("plain")
    blocked, *others = tool_results(lab.requests[1])
    assert "timed out" in blocked
    assert others == ['{"slept":0.0}'] * 4


def test_capped_output_is_an_excerpt_for_the_model_and_whole_in_the_archive(lab):
    lab.script(Call("echo", {"text": "0123456789", "times": 1000}), "Done.")
    run, _ = lab.run("capped")

    session = lab.client.session(run.session_id)
    message = session.transcript()[2]
    assert message.text == session.tool_output(message.execution_id) == "0123456789" * 1000
    [excerpt] = tool_results(lab.requests[1])
    assert len(excerpt) <= 500
    assert message.execution_id in excerpt
