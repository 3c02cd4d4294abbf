"""The release's scripts meet summaries ahead, which they know nothing of."""

import pytest
import redis

from tests.context.test_ahead_on_workers import AGENTS, PAST_THE_TRIGGER, SUMMARY, Play, keys, until_it_waits
from tests.support import release
from tests.support.servers import wait_until


@pytest.fixture(scope="module")
def lab(make_module_lab):
    release.require()
    return make_module_lab(AGENTS, "all", lease=3)


@pytest.fixture
def server(lab):
    with redis.Redis.from_url(lab.env["CELERIAC_REDIS_URL"]) as server:
        yield server


def test_nothing_stays_of_a_session_that_the_release_s_client_deletes(lab, server):
    play = Play(lab)
    session_id = play.start().result(60).session_id
    release.run(lab, "result = client.session(session_id).delete()", session_id=session_id)
    wait_until(lambda: not keys(server, lab, "%ahead"))
    play.may_answer.set()
    assert not keys(server, lab, session_id)


def test_the_release_s_worker_finishes_a_run_that_waits_for_a_summary_ahead(lab, server):
    play = Play(lab, PAST_THE_TRIGGER)
    run = play.start()
    until_it_waits(server, lab, run)
    lab.kill_workers()
    play.may_answer.set()
    lab.start_worker(released=True)
    assert run.result(60).content == "Done"
    assert lab.client.session(run.session_id).summaries() == [SUMMARY]
