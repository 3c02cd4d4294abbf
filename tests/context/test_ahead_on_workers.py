"""Summaries ahead and on demand, through real worker processes."""

import asyncio
import itertools
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import redis

from celeriac import AsyncClient, NotFoundError, StateError
from celeriac.testing import Call, Failure
from tests.context.driver import words
from tests.support.lab import events_of
from tests.support.servers import wait_until

SUMMARY = "Things happened."
CONTEXT = {
    "trigger_tokens": 8000,
    "preserve_recent_turns": 1,
    "summary": {"model": {"name": "summarizer"}, "max_tokens": 300, "prompt_max_tokens": 20_000},
}
AGENTS = [
    {"id": "a", "tools": ["tests.support.toolbox:echo"], "context": CONTEXT},
    {"id": "sliding", "context": {"strategy": "sliding-window"}},
]


def history(tokens):
    roles = itertools.cycle(["user", "assistant"])
    return [{"role": next(roles), "content": f"<{n}> {words(500)}"} for n in range(tokens // 500)]


class Play:
    """The summary model answers once it may, and the agent's once that has been asked."""

    def __init__(self, lab, *replies, summaries=()):
        self.lab, self.replies = lab, itertools.chain(replies, itertools.repeat("Done"))
        self.summaries = itertools.chain(summaries, itertools.repeat(SUMMARY))
        self.asked, self.may_answer = threading.Event(), threading.Event()
        lab.script(self.reply)

    def reply(self, request):
        if request["model"] != "summarizer":
            assert self.asked.wait(60)
            return next(self.replies)
        self.asked.set()
        self.may_answer.wait(60)
        return next(self.summaries)

    def start(self):
        """A run that is near its trigger, and whose summary is under way."""
        run = self.lab.client.submit("a", "Go", history=history(6000))
        assert self.asked.wait(60)
        return run

    def requests_to(self, model):
        return [request for request in self.lab.requests if request["model"] == model]


PAST_THE_TRIGGER = Call("echo", {"text": "item ", "times": 1900})


@pytest.fixture(scope="module")
def lab(make_module_lab):
    return make_module_lab(AGENTS, "all", lease=3)


@pytest.fixture
def server(lab):
    with redis.Redis.from_url(lab.env["CELERIAC_REDIS_URL"]) as server:
        yield server


def keys(server, lab, session):
    return server.keys(f"{lab.namespace}:{{{session}}}:*")


def until_it_waits(server, lab, run):
    steps = f"{lab.namespace}:{{{run.session_id}}}:steps"
    wait_until(lambda: any(b"awaits" in step for step in server.hvals(steps)))


def test_a_run_ends_without_its_summary_and_the_next_one_uses_it(lab, server):
    play = Play(lab)
    first = play.start()
    assert first.result(60).content == "Done"
    play.may_answer.set()
    wait_until(lambda: not keys(server, lab, "%ahead"))
    second, result = lab.run("a", words(2000), session_id=first.session_id)
    assert [data["summary"] for data in events_of(second, "summarization")] == [SUMMARY]
    calls = events_of(first, "summary_call") + events_of(second, "summary_call")
    assert calls and all(data["ahead"] for data in calls)
    spent = [data["usage"]["input_tokens"] for data in calls + events_of(second, "model_call")]
    assert result.usage.input_tokens == sum(spent)
    assert server.get(f"{lab.namespace}:format") == b"1"


def test_a_turn_that_waits_for_its_summary_hears_steering(lab, server):
    play = Play(lab, PAST_THE_TRIGGER)
    run = play.start()
    until_it_waits(server, lab, run)
    run.steer("Be brief")
    play.may_answer.set()
    assert run.result(60).content == "Done"
    last = str(play.requests_to("a")[-1])
    assert SUMMARY in last and "Be brief" in last
    assert str(play.requests_to("summarizer")).count("<0>") == 1


def test_cancelling_stops_the_work_ahead_and_the_session_goes_on(lab, server):
    play = Play(lab, PAST_THE_TRIGGER)
    run = play.start()
    until_it_waits(server, lab, run)
    assert run.cancel() and not keys(server, lab, "%ahead")
    play.may_answer.set()
    later, result = lab.run("a", session_id=run.session_id)
    assert result.content == "Done" and events_of(later, "summarization")
    assert not events_of(run, "summary_call")


def test_deleting_a_session_ends_its_work_ahead(lab, server):
    play = Play(lab)
    run = play.start()
    session_id = run.result(60).session_id
    lab.client.session(session_id).delete()
    play.may_answer.set()
    wait_until(lambda: not keys(server, lab, session_id) + keys(server, lab, "%ahead"))
    assert not server.zcard(f"{lab.namespace}:due")


def test_a_summary_that_failed_ahead_is_made_at_the_trigger(lab):
    play = Play(lab, PAST_THE_TRIGGER, summaries=[Failure(400, "No")])
    run = play.start()
    play.may_answer.set()
    assert run.result(60).content == "Done"
    assert [data["summary"] for data in events_of(run, "summarization")] == [SUMMARY]


def test_another_worker_takes_over_a_dead_worker_s_summary(lab, server):
    play = Play(lab, PAST_THE_TRIGGER)
    run = play.start()
    until_it_waits(server, lab, run)
    lab.kill_workers()
    play.may_answer.set()
    lab.start_worker(concurrency=1)
    assert run.result(60).content == "Done"
    assert events_of(run, "summary_call")[0]["ahead"] and len(events_of(run, "summarization")) == 1


def test_summarize_answers_with_the_summary_and_the_next_run_gets_it(lab):
    play = Play(lab)
    run = lab.client.summarize("a", "asked", history(3000))
    with pytest.raises(StateError, match="only summarizes"):
        run.steer("Hello")
    play.may_answer.set()
    assert run.result(60).content == SUMMARY and not play.requests_to("a")
    session = lab.client.session("asked")
    assert session.summaries() == [SUMMARY] and len(session.transcript()) == 6
    lab.run("a", session_id="asked")
    sent = str(play.requests_to("a")[-1])
    assert SUMMARY in sent and "<1>" not in sent and "<5>" in sent


def test_the_async_client_and_the_command_summarize_too(lab):
    async def summarize():
        async with AsyncClient(lab.env["CELERIAC_REDIS_URL"], namespace=lab.namespace) as client:
            return await (await client.summarize("a", "async", history(1000))).result(60)

    Play(lab).may_answer.set()
    assert asyncio.run(summarize()).content == SUMMARY
    command = [Path(sys.executable).with_name("celeriac"), "summarize", "a", "async", "--wait"]
    assert subprocess.run(command, env=lab.env, capture_output=True, text=True).stdout.strip() == SUMMARY


def test_summarize_names_what_is_in_its_way(lab):
    Play(lab, summaries=[Failure(400, "No such thing")]).may_answer.set()
    with pytest.raises(NotFoundError, match="No session has the id nowhere"):
        lab.client.summarize("a", "nowhere")
    assert "sliding-window" in lab.client.summarize("sliding", "b", history(1000)).result(60).error
    run = lab.client.summarize("a", "b")
    assert "No such thing" in run.result(60).error and len(lab.client.session("b").context()) == 2
    run.retry()
    assert run.result(60).content == SUMMARY
