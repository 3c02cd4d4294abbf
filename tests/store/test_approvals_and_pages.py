"""What the Runs tab reads from the store: the index of approvals, and pages of a long run."""

import pytest

from celeriac.store.runs import RunOps
from celeriac.store.search import Search, find, find_page, index_approvals
from tests.store.driver import NAMESPACE, release, result

INDEX = f"{NAMESPACE}:approvals"


def ask(store, calls=1, **options):
    run, turn = store.start(**options)
    store.do(release(turn, ["pay"] * calls, requires_approval=True))
    store.wait(1)
    return run


def asking(store, **filters):
    return [info.id for info in store.do(find(NAMESPACE, Search(10, approval=True, **filters)))]


def test_run_is_indexed_until_its_last_approval_is_decided(store):
    run, tagged = ask(store, calls=2), ask(store, metadata={"shop": "north"})
    assert asking(store) == [tagged.id, run.id]
    assert asking(store, metadata={"shop": "north"}) == [tagged.id]

    first, second = run.pending_approvals()
    run.approve(first.execution_id)
    assert store.redis.zscore(INDEX, run.id)
    run.deny(second.execution_id)
    tagged.cancel()
    assert not store.redis.exists(INDEX)


def test_index_heals_after_scripts_that_do_not_keep_it(store):
    missed, decided, deleted = ask(store), ask(store), ask(store)
    decided.approve(decided.pending_approvals()[0].execution_id)
    store.client.session(deleted.session_id).delete()
    store.redis.delete(INDEX)
    store.redis.zadd(INDEX, {decided.id: 1, deleted.id: 2})

    store.do(index_approvals(NAMESPACE))

    assert asking(store) == [missed.id]
    assert store.redis.zrange(INDEX, 0, -1) == [missed.id.encode()]


def test_search_that_stops_short_goes_on_where_it_left_off(store):
    wanted = ask(store)
    store.start()
    store.wait(1)
    store.start()

    page = store.do(find_page(NAMESPACE, Search(1, status="waiting"), effort=1))
    assert page.runs == []
    page = store.do(find_page(NAMESPACE, Search(1, status="waiting", before=page.before)))
    assert [info.id for info in page.runs] == [wanted.id]


@pytest.mark.parametrize("deltas", [0, 260])
def test_pages_of_turns_hold_every_event_but_streamed_text_once(store, deltas):
    run, turn = store.start()
    for number in range(1, 6):
        for _ in range(deltas):
            turn.emit("text_delta", {"text": "a"})
        turn.emit("model_call", {"turn": number})
        store.do(release(turn, ["read"]))
        store.do(result(store.take("tools")))
        turn = store.take()
    ops, pages, has_earlier = RunOps(NAMESPACE, run.id), [], True
    while has_earlier:
        events, has_earlier = store.do(ops.last_turns(2, before=pages[0][0].id if pages else None))
        pages.insert(0, events)

    assert [page[0].data.get("turn") for page in pages] == [None, 2, 4]
    everything = [event for event in run.events(follow=False) if event.type != "text_delta"]
    assert [event for page in pages for event in page] == everything
    assert store.do(ops.last_turns(100, since=pages[-1][0].id)) == (pages[-1], False)
