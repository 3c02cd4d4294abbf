"""What a turn does when the model fails, or its reply only looks like an answer."""

import time
from email.utils import formatdate

import pytest

from celeriac import StateError
from celeriac._support.bounds import MAX_CALLS_PER_TURN
from celeriac.testing import Call, Failure, Reply
from tests.support.lab import events_of
from tests.support.servers import wait_until

KEY = "sk-test-0123456789abcdef"
AGENTS = [
    {"id": "plain", "tools": ["tests.support.toolbox:TOOLS"], "model": {"max_retries": 2}},
    {"id": "keyed", "model": {"api_key_env": "TEST_KEY"}},
    {"id": "keyless", "model": {"api_key_env": "TEST_KEY_THAT_IS_NOT_SET"}},
    {
        "id": "first",
        "tools": ["tests.support.toolbox:echo"],
        "model": {"max_retries": 1},
        "fallback_models": [{"name": "second", "max_retries": 0}, {"name": "third"}],
    },
]


@pytest.fixture(scope="module")
def lab(make_module_lab):
    lab = make_module_lab(AGENTS, env={"TEST_KEY": KEY})
    lab.start_worker(concurrency=1)
    return lab


@pytest.mark.parametrize("failure", [Failure(429), Failure(503), Reply(""), Reply(" \n")], ids=repr)
def test_passing_failure_is_retried(lab, failure):
    lab.script(failure, "Fine.")
    run, result = lab.run("plain")

    assert result.content == "Fine."
    [retry] = events_of(run, "retry")
    assert retry["attempt"] == 2
    assert 250 <= retry["delay_ms"] <= 500
    assert [m.text for m in lab.client.session(run.session_id).transcript()] == ["Go", "Fine."]


def test_stream_that_ends_midway_commits_nothing_and_resets_its_text(lab):
    lab.script(Reply("wrong words that never end", cut=True), "Right.")
    run, result = lab.run("plain")

    kinds = [event.type for event in run.events()]
    assert kinds[:4] == ["run_started", "text_delta", "text_reset", "retry"]
    assert result.content == "Right."
    assert "wrong" not in str(lab.client.session(run.session_id).transcript())


@pytest.mark.parametrize("as_date", [False, True])
def test_long_retry_after_shows_in_the_status_and_holds_no_worker(lab, as_date):
    later = time.time() + 10800
    lab.script(
        Failure(429, headers={"Retry-After": formatdate(later, usegmt=True) if as_date else "10800"}), "Hi."
    )
    run = lab.client.submit("plain", "Go")
    wait_until(lambda: run.status() == "waiting")

    info = run.info()
    assert (info.waiting_for, info.retry_at) == ("retry", pytest.approx(later, abs=60))
    assert lab.run("plain")[1].content == "Hi."
    assert run.cancel()


@pytest.mark.parametrize(
    ("reply", "told"),
    [
        (Reply(None, finish_reason="length"), "cut off"),
        (Reply(None, finish_reason="content_filter"), "refused"),
        (Failure(404, "No such model"), "No such model"),
        ([Call("echo")] * (MAX_CALLS_PER_TURN + 1), "the limit is 1,000"),
    ],
    ids=["length", "refusal", "404", "too many calls"],
)
def test_reply_that_retrying_cannot_mend_fails_the_run_at_once(lab, reply, told):
    lab.script(reply)
    _, result = lab.run("plain")
    assert (result.status, result.content, len(lab.requests)) == ("failed", "", 1)
    assert told in result.error


def test_refused_key_fails_at_once_and_appears_nowhere(lab):
    lab.script(Failure(401, f"Incorrect API key provided: {KEY}"))
    run, result = lab.run("keyed")

    assert (result.status, len(lab.requests)) == ("failed", 1)
    assert "TEST_KEY" in result.error
    assert KEY not in f"{result} {list(run.events())} {lab.logs()}"


def test_missing_key_names_its_variable(lab):
    lab.script("Unused.")
    assert "TEST_KEY_THAT_IS_NOT_SET" in lab.run("keyless")[1].error
    assert lab.requests == []


def test_fallback_models_take_over_in_order_for_the_rest_of_the_run(lab):
    lab.script(*[Failure(500)] * 3, Call("echo", {"text": "a"}), "Done.", "Next.")
    run, result = lab.run("first")
    lab.run("first", session_id=run.session_id)

    assert result.content == "Done."
    assert [request["model"] for request in lab.requests] == [
        "first",
        "first",
        "second",
        "third",
        "third",
        "first",
    ]
    assert [data["model"] for data in events_of(run, "fallback")] == ["openai:second", "openai:third"]


def test_failed_run_resumes_from_its_last_committed_step(lab):
    lab.script(Call("echo", {"text": "once"}), *[Failure(500, "Down for now")] * 3, "Done.")
    run, failed = lab.run("plain")
    assert failed.status == "failed"
    assert "failed 3 times in a row" in failed.error
    assert "Down for now" in failed.error

    run.retry()
    result = run.result(60)
    assert (result.status, result.content, result.error, result.tool_calls) == ("completed", "Done.", None, 1)
    assert [effect["what"] for effect in lab.effects(run)] == ["start", "end"]
    assert lab.requests[-1]["messages"] == lab.requests[1]["messages"]
    assert [data["status"] for data in events_of(run, "run_finished")] == ["failed", "completed"]
    with pytest.raises(StateError, match="Only a failed run"):
        run.retry()


def test_failed_run_cannot_resume_once_its_session_has_gone_on(lab):
    lab.script(Failure(404), "Fine.")
    run, _ = lab.run("plain")
    assert lab.run("plain", session_id=run.session_id)[1].content == "Fine."
    with pytest.raises(StateError, match="later run"):
        run.retry()
