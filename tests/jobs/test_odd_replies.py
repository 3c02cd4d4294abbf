"""What a turn makes of replies that are empty, cut off or paused, and of models that are gone."""

import pytest
from pydantic import BaseModel, Field

from celeriac import Message, Usage
from celeriac.testing import Call, Failure, Reply
from celeriac_tasks.providers import ModelReply
from tests.support.lab import events_of, tool_results

HERE = "tests.jobs.test_odd_replies"
TOOLS = ["tests.support.toolbox:TOOLS"]
NO_CREDIT = Failure(429, "You exceeded your current quota", code="insufficient_quota")
RETIRED = Failure(400, "The model `old` has been decommissioned", code="model_decommissioned")
ODD = Failure(400, "Something is off")
COMPACT = {"strategy": "compact"}


class Total(BaseModel):
    net_sum: int = Field(serialization_alias="netSum")


class Pauser:
    """Pauses as often as the prompt says, and then answers with what it was sent."""

    def __init__(self, model):
        pass

    def complete(self, request, on_text):
        prompt, *paused = request.messages
        if request.output_schema:
            text, finish = f'{{"net_sum": {len(request.output_schema["properties"])}}}', "stop"
        elif len(paused) < int(prompt.text):
            text, finish = f"part {len(paused)}", "paused"
        else:
            text, finish = ", ".join(message.text for message in paused), "stop"
        return ModelReply(Message("assistant", text), Usage(1, 1), finish)


AGENTS = [
    {"id": "plain", "tools": TOOLS, "model": {"max_retries": 1}},
    {"id": "small", "model": {"context_window": 5000}, "context": COMPACT},
    *({"id": name, "context": COMPACT} for name in ("odd", "odder", "proven", "cutting")),
    {
        "id": "first",
        "model": {"max_retries": 0, "retry_seconds": 60},
        "fallback_models": [{"name": "second"}],
    },
    {"id": "summed", "context": {"trigger_tokens": 1500}, "fallback_models": [{"name": "second"}]},
    {"id": "pauser", "model": {"provider": f"{HERE}:Pauser"}},
    {"id": "native", "model": {"provider": f"{HERE}:Pauser"}, "output": f"{HERE}:Total"},
    {"id": "typed", "output": f"{HERE}:Total"},
    {"id": "forced", "tools": TOOLS, "model": {"options": {"tool_choice": "required"}}},
]


@pytest.fixture(scope="module")
def lab(make_module_lab):
    lab = make_module_lab(AGENTS)
    lab.start_worker(concurrency=1)
    return lab


def history(turns):
    """About 250 tokens a turn."""
    pair = [{"role": "user", "content": "ask " * 125}, {"role": "assistant", "content": "say " * 125}]
    return pair * turns


def sizes(lab):
    return [len(str(request["messages"])) for request in lab.requests]


def models(lab):
    return [request["model"] for request in lab.requests]


def test_empty_reply_to_a_result_gets_one_nudge(lab):
    call = Reply("Let me look.", [Call("echo", {"text": "a"})])
    lab.script(call, "", "It is a.")
    assert lab.run("plain")[1].content == "It is a."
    assert "give your answer" in lab.requests[2]["messages"][-1]["content"]

    lab.script(call, "", "", "")
    assert "was empty" in lab.run("plain")[1].error
    assert str(lab.requests[-1]).count("give your answer") == 1


@pytest.mark.parametrize("window", [5000, 4096], ids=["as configured", "smaller on the server"])
def test_reply_that_fills_the_window_is_asked_for_again_with_more_room(lab, window):
    lab.script(Reply("Half", finish_reason="length", usage=Usage(3100, window - 3100)), "Whole.")
    _, result = lab.run("small", history=history(12))
    assert (result.status, result.content) == ("completed", "Whole.")
    assert sizes(lab)[1] < sizes(lab)[0]


def test_answer_cut_at_its_own_limit_is_the_content_of_the_failed_run(lab):
    lab.script(Reply("The answer is", finish_reason="length"), Failure(401), "All of it.")
    run, result = lab.run("plain")
    assert (result.status, result.content) == ("failed", "The answer is")
    assert "cut off" in result.error

    run.retry()
    assert run.result(60).content == ""
    run.retry()
    assert run.result(60).content == "All of it."
    assert lab.requests[2]["messages"] == lab.requests[0]["messages"]
    assert [data["content"] for data in events_of(run, "run_finished")] == ["The answer is", "", "All of it."]
    assert [m.text for m in lab.client.session(run.session_id).transcript()] == ["Go", "All of it."]


def test_paused_reply_goes_on_but_not_for_ever(lab):
    assert lab.run("pauser", "2")[1].content == "part 0, part 1"
    result = lab.run("pauser", "1000")[1]
    assert result.status == "failed" and "paused its reply more than 20 times" in result.error


@pytest.mark.parametrize("failure", [NO_CREDIT, RETIRED, Failure(402), Failure(404)], ids=repr)
def test_model_that_is_gone_gives_way_to_the_fallback_at_once(lab, failure):
    lab.script(failure, "Fine.")
    run, result = lab.run("first")
    assert (result.content, models(lab)) == ("Fine.", ["first", "second"])
    assert len(events_of(run, "fallback")) == 1 and not events_of(run, "retry")


def test_run_fails_without_waiting_when_every_model_is_gone(lab):
    lab.script(RETIRED, NO_CREDIT)
    assert "current quota" in lab.run("first")[1].error
    assert models(lab) == ["first", "second"]


def test_model_that_is_down_is_waited_for_when_its_fallback_is_gone(lab):
    lab.script(Failure(503), NO_CREDIT, Failure(503), "Back.")
    assert lab.run("first")[1].content == "Back."
    assert models(lab) == ["first", "second", "first", "first"]


def test_summary_is_written_by_the_fallback_when_the_model_is_gone(lab):
    lab.script(lambda request: NO_CREDIT if request["model"] == "summed" else "The gist.")
    run, result = lab.run("summed", history=history(8))
    assert result.status == "completed"
    assert "The gist." in events_of(run, "summarization")[0]["summary"]


def test_refusal_fails_with_its_reason_and_tries_no_fallback(lab):
    lab.script(Reply("That is against policy.", finish_reason="content_filter"))
    assert "against policy" in lab.run("first")[1].error
    assert models(lab) == ["first"]


def test_unexplained_refusal_of_the_largest_request_yet_gets_a_smaller_one(lab):
    lab.script(ODD, "Fine.")
    assert lab.run("odd", history=history(12))[1].content == "Fine."
    assert sizes(lab)[1] < sizes(lab)[0] * 0.6


def test_unexplained_refusal_gets_only_one_try_and_does_not_cramp_the_session(lab):
    lab.script(ODD, ODD, "Fine.")
    run, result = lab.run("odder", history=history(12))
    assert "Something is off" in result.error and "window" not in result.error
    assert len(lab.requests) == 2
    run, result = lab.run("odder", "word " * 3000, session_id=run.session_id)
    assert result.content == "Fine." and not events_of(run, "compaction")


def test_unexplained_refusal_that_cannot_be_about_size_fails_in_the_servers_words(lab):
    lab.script("Fine.", ODD, ODD)
    lab.run("proven", history=history(12))
    errors = [lab.run("proven", history=history(10))[1].error, lab.run("proven", "word " * 9000)[1].error]
    assert all("Something is off" in error and "window" not in error for error in errors)
    assert len(lab.requests) == 3


def test_input_reported_far_below_what_was_sent_is_warned_of(lab):
    lab.script(Reply("Fine.", usage=Usage(4096, 2)))
    lab.run("cutting", history=history(40))
    assert "reports only 4096" in lab.logs()


def test_options_that_force_a_call_are_warned_of(lab):
    lab.script("Fine.")
    lab.run("plain")
    assert "openai:forced holds for every request, so every turn will call a tool" in lab.logs()


def test_typed_answer_after_prose_reads_back_equal(lab):
    lab.script('Here it is: {"net_sum": 3}')
    assert Total.model_validate(lab.run("typed")[1].output) == Total(net_sum=3)


def test_adapter_is_given_the_schema_of_the_answer(lab):
    assert lab.run("native")[1].output == {"net_sum": 1}


def test_nobody_is_asked_to_approve_invalid_arguments(lab):
    lab.script(Call("echo_approved", {"txet": "a"}), "Sorry.")
    run, result = lab.run("plain")
    assert result.content == "Sorry."
    assert "Invalid arguments" in tool_results(lab.requests[1])[0]
    assert not [event for event in run.events() if "approval" in event.type]


def test_call_cut_at_the_reply_limit_is_told_to_send_less(lab):
    lab.script(Reply(calls=[Call("echo", '{"text": "a lo')], finish_reason="length"), "Done.")
    lab.run("plain")
    assert "Send less" in tool_results(lab.requests[1])[0]
    assert '"cut"' not in str(lab.requests[1]).replace("'", '"')
