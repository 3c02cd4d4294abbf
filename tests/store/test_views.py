"""A worker's cached context always equals the stored one, and spares it from reading that again."""

import time

from celeriac import Message
from celeriac.store.views import View, ViewCache
from tests.store.driver import LEASE, answer, load, real_server_only, release, result

SUMMARY = Message("system", "Earlier", kind="summary")


def tool_round(store, turn, output="ok"):
    store.do(release(turn, ["tool"]))
    store.do(result(store.take("tools"), output))


def take_checked(store):
    turn = store.take()
    assert list(turn.view.messages) == store.client.session(turn.session_id).context()
    return turn


@real_server_only("fakeredis has no INFO")
def test_next_turn_reads_only_the_new_messages(store):
    def bytes_sent():
        return store.redis.info("stats")["total_net_output_bytes"]

    _, turn = store.start()
    tool_round(store, turn, "x" * 100_000)
    tool_round(store, turn := take_checked(store))
    before = bytes_sent()
    following = store.take()

    assert bytes_sent() - before < 10_000
    assert following.view.messages[2] is turn.view.messages[2]
    assert [m.role for m in following.view.messages] == ["user", "assistant", "tool", "assistant", "tool"]


def test_own_rewrite_stays_cached(store):
    _, turn = store.start()
    turn.set_context([SUMMARY, *turn.view.messages])
    tool_round(store, turn)

    assert take_checked(store).view.messages[0] is SUMMARY


def test_rewrite_by_another_worker_is_seen(store):
    _, turn = store.start()
    tool_round(store, turn, "dropped")
    other = store.take(views=ViewCache())
    other.set_context([SUMMARY, other.view.messages[0]])
    tool_round(store, other, "new")

    assert [m.text for m in take_checked(store).view.messages] == ["Earlier", "Go", "", "new"]


def test_rewrite_that_was_never_committed_is_not_used(store):
    _, turn = store.start()
    turn.set_context([SUMMARY])
    store.sweep(after=LEASE)
    assert not store.do(turn.record())

    assert [m.text for m in take_checked(store).view.messages] == ["Go"]


def test_messages_that_a_failover_lost_are_not_used(store):
    _, turn = store.start()
    store.do(release(turn, ["tool"]))
    replica = store.dump()
    store.do(result(store.take("tools"), "lost"))
    assert store.take().view.messages[-1].text == "lost"

    store.redis.flushall()
    load(store.redis, replica)
    store.wait(0)
    time.sleep(0.002)  # Event ids come from the real clock, and no failover takes under a millisecond.
    store.do(result(store.take("tools"), "kept"))
    assert take_checked(store).view.messages[-1].text == "kept"


def test_evicted_view_is_read_again_and_a_finished_run_leaves_the_cache(store):
    store.views = ViewCache(max_runs=1)
    first, turn = store.start()
    store.start()
    assert store.views.get(first.id) is None

    tool_round(store, turn)
    turn = take_checked(store)
    assert store.views.get(first.id)
    store.do(answer(turn))
    assert store.views.get(first.id) is None


def test_cache_drops_the_least_recently_stored_views_but_none_for_a_view_that_cannot_fit():
    cache = ViewCache(max_bytes=100)
    for name, size in [("a", 40), ("b", 40), ("a", 40), ("c", 40), ("huge", 101)]:
        cache.put(name, View((), {}, 0, "", size), "1-0")

    assert [name for name in ("a", "b", "c", "huge") if cache.get(name)] == ["a", "c"]


def test_cache_drops_the_views_of_runs_that_it_has_not_seen_for_a_while():
    cache = ViewCache(max_seconds=0.01)
    for name in ("ended elsewhere", "going"):
        time.sleep(0.02)
        cache.put(name, View((), {}, 0, "", 1), "1-0")

    assert (cache.get("ended elsewhere"), bool(cache.get("going"))) == (None, True)
