"""The release's clients and workers beside text that today's workers stream."""

import pytest

from celeriac.testing import Reply
from tests.support import release
from tests.support.servers import wait_until

WORDS = "".join(f"w{number} " for number in range(60))
FOLLOW = "result = [e.data for e in client.run(run_id).events(timeout=60) if e.type.startswith('text')]"
RESUME = """
try:
    result = list(client.run(run_id).events(after))
except ValueError as error:
    result = str(error)
"""


@pytest.fixture(scope="module")
def lab(make_module_lab):
    release.require()
    lab = make_module_lab(
        [{"id": "plain"}, {"id": "hooked", "hooks": ["tests.support.toolbox:record_event"]}]
    )
    lab.start_worker()
    return lab


def begin(lab, agent_id="plain", chunk_delay=0.02):
    """A run that is being streamed, its follower, and its first piece."""
    lab.script(Reply(WORDS, chunk_delay=chunk_delay))
    run = lab.client.submit(agent_id, "Go")
    feed = run.events(timeout=60)
    return run, feed, next(event for event in feed if event.type == "text_delta")


def keys_of(lab, redis_server, run):
    with redis_server.connect() as redis:
        return [key for key in redis.scan_iter(f"{lab.namespace}:{{{run.id}}}:*") if redis.ttl(key) == -1]


def test_released_client_gets_the_text_once_and_refuses_to_resume_within_it(lab):
    run, feed, first = begin(lab)
    assert release.run(lab, FOLLOW, run_id=run.id) == [{"text": WORDS}]
    assert first.data["text"] + "".join(e.data["text"] for e in feed if e.type == "text_delta") == WORDS
    assert "is not the id of an event" in release.run(lab, RESUME, run_id=run.id, after=first.id)


def test_run_that_the_release_cancels_replays_and_what_it_deletes_is_cleared_up(lab, redis_server):
    cancelled, feed, first = begin(lab, chunk_delay=1)
    deleted, _, _ = begin(lab, chunk_delay=1)
    release.run(lab, "client.run(a).cancel(); client.session(b).delete()", a=cancelled.id, b=deleted.id)
    live = [first, *feed]
    assert [event.type for event in live[-2:]] == ["text_reset", "run_finished"]

    lab.start_worker()  # Workers clear up when they start, and then twice a minute.
    wait_until(lambda: not keys_of(lab, redis_server, deleted))
    assert list(cancelled.events())[1:] == live
    assert not [key for key in keys_of(lab, redis_server, cancelled) if key.endswith(b":text")]


def test_hooks_beside_a_released_worker_get_text_only_whole(lab, redis_server):
    lab.start_worker("tools", released=True)
    with redis_server.connect() as redis:
        wait_until(lambda: b'"mixed"' in redis.get(f"{lab.namespace}:room"))
    _, _, first = begin(lab, "hooked", 0.01)
    assert first.data == {"text": WORDS}
