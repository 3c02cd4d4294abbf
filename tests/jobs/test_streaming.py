"""What streamed text costs, and who sees it when, on a real worker."""

import time

import pytest

from celeriac import Message, Usage
from celeriac.testing import Reply
from celeriac_tasks.providers import ModelReply
from tests.support.lab import Lab, events_of
from tests.support.servers import RedisServer, wait_until

AGENTS = [
    {"id": "plain"},
    {"id": "hooked", "hooks": ["tests.support.toolbox:record_event"]},
    {"id": "halves", "model": {"provider": "tests.jobs.test_streaming:Halves"}},
    {"id": "bytes", "model": {"provider": "tests.jobs.test_streaming:Bytes"}},
]
WORDS = "".join(f"w{number:03} " for number in range(400))


class Halves:
    """Ends its pieces in the middle of a character, as a server that counts in UTF-16 can."""

    pieces = ("a\ud83d", *["\ude00b\ud83d"] * 9, "\ude00")

    def __init__(self, model):
        pass

    def complete(self, request, on_text):
        for piece in self.pieces:
            on_text(piece)
            time.sleep(0.05)
        return ModelReply(Message("assistant", "a" + "😀b" * 9 + "😀"), Usage(1, 1), "stop")


class Bytes(Halves):
    pieces = (None, "a", b"b")


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("streaming")
    with RedisServer(folder) as server, server.connect() as redis, Lab(server.url, folder, AGENTS) as lab:
        lab.start_worker()
        yield lab, redis


def texts(events):
    return [event.data["text"] for event in events if event.type == "text_delta"]


def test_follower_that_joins_late_gets_text_often_and_others_rarely(shared):
    lab, _ = shared
    lab.script(lambda _: Reply(WORDS, chunk_delay=0.02))
    followed, polled = lab.client.submit("plain", "Go"), lab.client.submit("plain", "Go")
    wait_until(lambda: events_of(polled, "text_delta"))
    assert polled.status() == "running"
    live = list(followed.events(timeout=60))
    polled.result(60)

    assert live == list(followed.events())
    assert "".join(texts(live)) == "".join(texts(polled.events())) == WORDS
    assert len(texts(live)) > len(texts(polled.events()))


def test_hooks_hear_text_as_it_comes(shared):
    lab, _ = shared
    lab.script(Reply(WORDS[:200], chunk_delay=0.03))
    run, _ = lab.run("hooked")
    assert len(texts(run.events())) > 2
    assert "".join(texts(run.events())) == WORDS[:200]
    wait_until(lambda: any(effect["type"] == "run_finished" for effect in lab.effects(run)))
    assert [effect["id"] for effect in lab.effects(run)] == [event.id for event in run.events()]


def test_character_that_comes_in_two_halves_is_shown_whole_and_once(shared):
    run = shared[0].client.submit("halves", "Go")
    events = list(run.events(timeout=60))
    assert "text_reset" not in [event.type for event in events]
    assert b"".join(text.encode() for text in texts(events)).decode() == run.result().content


def test_own_adapter_that_streams_something_other_than_text_is_named(shared):
    lab, _ = shared
    assert "Bytes gave on_text bad text: it must be str, not bytes" in lab.run("bytes")[1].error


def test_text_appears_when_the_model_pauses_and_a_cancel_ends_the_stream(shared):
    lab, _ = shared
    lab.script(Reply("one two three four five six seven eight nine ten", chunk_delay=0.6))
    run = lab.client.submit("plain", "Go")
    seen = []
    for event in run.events(timeout=60):
        seen.append(event)
        if len(texts(seen)) == 2:
            run.cancel()
    assert [text.strip() for text in texts(seen)] == ["one", "two"]
    assert [event.type for event in seen[-2:]] == ["text_reset", "run_finished"]
    assert seen == list(run.events())


@pytest.mark.parametrize("follow", [False, True])
def test_finished_job_keeps_its_answer_once(shared, follow):
    lab, redis = shared
    lab.script(Reply(WORDS, chunk_delay=0.009))
    run = lab.client.submit("plain", "Go")
    assert list(run.events(timeout=60)) if follow else run.result(60)

    keys = [key for key in redis.scan_iter(f"*{run.id}*") if b"done:" not in key]
    assert {key.rpartition(b":")[2] for key in keys} == {b"session", b"transcript", b"events", b"runs"}
    assert sum(redis.memory_usage(key, 0) for key in keys) < 5000
