"""What streamed text costs, and who sees it when, on a real worker."""

import pytest

from celeriac.testing import Reply
from tests.support.lab import Lab, events_of
from tests.support.servers import RedisServer, wait_until

AGENTS = [{"id": "plain"}, {"id": "hooked", "hooks": ["tests.support.toolbox:record_event"]}]
WORDS = "".join(f"w{number:03} " for number in range(400))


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
