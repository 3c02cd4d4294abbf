"""Streamed text is kept once, and reads the same before and after its turn ends."""

import asyncio
import copy

import pytest

from celeriac import AsyncClient, Client, Message, StoreUnavailableError
from celeriac.store import text
from celeriac.store.runs import RunOps
from tests.store.driver import LEASE, NAMESPACE, answer, outlet_of, real_server_only

PIECES = ['One "two"', " é😀\n", "\ud83d", "\ude00 lone \ud800", " end"]
WHOLE = 'One "two" é😀\n😀 lone \ud800 end and a tail'


def write(store, outlet, *pieces):
    for piece in pieces:
        store.do(text.write(NAMESPACE, [(outlet, piece)]))


def say(store, turn, whole):
    turn.show_text(whole)
    assert store.do(answer(turn, whole))


def so_far(run, after=None):
    return list(run.events(after, follow=False))


def texts(events):
    return [e.data["text"] if e.type == "text_delta" else None for e in events if e.type.startswith("text_")]


def assert_resumes_anywhere(run):
    events = so_far(run)
    order = [tuple(map(int, event.id.split("-"))) for event in events]
    assert order == sorted(set(order))
    assert [event.time for event in events] == sorted(event.time for event in events)
    for place, event in enumerate(events, 1):
        assert so_far(run, event.id) == events[place:]
    return events


def test_finished_run_replays_the_pieces_that_were_seen_and_keeps_their_text_once(store):
    run, turn = store.start()
    write(store, outlet_of(turn), *PIECES)
    live = assert_resumes_anywhere(run)
    say(store, turn, WHOLE)

    events = assert_resumes_anywhere(run)
    assert events[: len(live)] == live
    assert texts(events) == [*PIECES, " and a tail"]
    assert str(store.redis.hvals(f"{NAMESPACE}:{{{run.id}}}:transcript")).count("lone") == 1
    assert not store.redis.exists(f"{NAMESPACE}:{{{run.id}}}:text", f"{NAMESPACE}:streaming")


def test_other_events_keep_their_place_among_pieces(store):
    run, turn = store.start(session_id="s")
    behind, outlet = store.client.submit("agent", "Next", session_id="s"), outlet_of(turn)
    write(store, outlet, "a", "b")
    turn.emit("summary_call", {})
    store.do(turn.record())
    write(store, outlet, "c")
    behind.cancel()
    write(store, outlet, "d")
    live = assert_resumes_anywhere(run)
    say(store, turn, "abcd")

    assert [event.data.get("text", event.type) for event in live[1:]] == ["a", "b", "summary_call", "c", "d"]
    assert assert_resumes_anywhere(run)[:-2] == live
    assert texts(so_far(behind)) == []


@pytest.mark.parametrize("end", ["defer", "crash", "cancel", "differ"])
def test_text_that_no_message_has_is_replayed_as_it_was_seen(store, end):
    run, turn = store.start()
    outlet = outlet_of(turn)
    write(store, outlet, *PIECES)
    live = so_far(run)
    if end == "defer":
        store.do(turn.defer(0, 1))
    elif end == "crash":
        store.sweep(after=LEASE + 1)
    elif end == "cancel":
        run.cancel()
    else:
        turn.show_text("".join(PIECES))
        store.do(answer(turn, "Another"))
    write(store, outlet, "late")
    assert outlet.lost
    if again := store.take():
        write(store, outlet_of(again), "Go")
        say(store, again, "Good")

    events = assert_resumes_anywhere(run)
    assert events[: len(live)] == live
    assert texts(events[len(live) :]) == {"cancel": [None], "differ": []}.get(end, [None, "Go", "od"])


def test_piece_that_arrives_again_is_kept_once(store):
    run, turn = store.start()
    outlet, sent = outlet_of(turn), []
    for piece in "abc":
        sent.append((copy.copy(outlet), piece))
        write(store, outlet, piece)
        for earlier, repeated in sent:
            write(store, copy.copy(earlier), repeated)
    say(store, turn, "abc")
    assert texts(so_far(run)) == ["a", "b", "c"]


def test_piece_that_a_failover_lost_voids_the_others(store):
    run, turn = store.start()
    outlet = outlet_of(turn)
    write(store, outlet, "a", "b")
    store.redis.xdel(f"{NAMESPACE}:{{{run.id}}}:text", so_far(run)[-1].id)
    write(store, outlet, "c")
    say(store, turn, "abcd")
    assert texts(so_far(run)) == ["a", "c", None, "abcd"]


def test_one_call_writes_for_many_turns_and_fences_each(store):
    runs, turns = zip(*(store.start() for _ in range(3)), strict=True)
    outlets = [outlet_of(turn) for turn in turns]
    runs[1].cancel()
    store.do(text.write(NAMESPACE, list(zip(outlets, "abc", strict=True))))
    assert [outlet.lost for outlet in outlets] == [False, True, False]
    assert [texts(so_far(run)) for run in runs] == [["a"], [], ["c"]]


def test_hooks_get_each_piece_once(store):
    run, turn = store.start()
    turn.configure(True, None, None, None)
    store.do(turn.record())
    outlet, heard = outlet_of(turn, hooks=True), []
    for piece in "ab":
        write(store, outlet, piece)
        heard += store.take_events(run.id)
        assert texts(heard)[-1] == piece
    write(store, outlet, "c")
    say(store, turn, "abcd")
    assert heard + store.take_events(run.id) == so_far(run)


def test_run_is_followed_from_a_followers_first_page_to_its_end(store):
    run, turn = store.start()

    def is_followed():
        return store.do(text.are_followed(NAMESPACE, [outlet_of(turn)])) == [True]

    so_far(run)
    assert not is_followed()
    next(run.events())
    assert is_followed()
    store.do(answer(turn))
    assert not is_followed()


def test_followers_get_each_piece_as_it_is_written(store, server):
    run, turn = store.start()
    outlet = outlet_of(turn)

    async def follow():
        async with AsyncClient(server.url, namespace=NAMESPACE) as client:
            feed, blocking = client.run(run.id).events(timeout=3), run.events(timeout=3)
            seen = [await anext(feed)]
            for piece in "abc":
                waiting = asyncio.ensure_future(anext(feed))
                await asyncio.sleep(0.02)
                write(store, outlet, piece)
                seen.append(await waiting)
            assert [next(blocking) for _ in seen] == seen
            write(store, outlet, "d")
            seen.append(await anext(feed))
            assert next(blocking) == seen[-1]
            write(store, outlet, "e")
            say(store, turn, "abcdef")
            rest = [event async for event in feed]
            assert list(blocking) == rest
            return seen + rest

    assert asyncio.run(follow()) == so_far(run)
    assert texts(so_far(run)) == list("abcdef")


def test_session_that_is_deleted_mid_stream_leaves_no_key(store):
    run, turn = store.start()
    outlet = outlet_of(turn)
    next(run.events())
    write(store, outlet, "a")
    store.client.session(run.id).delete()
    write(store, outlet, "b")
    assert store.leftovers() == []


@real_server_only("It sets a limit on memory")
def test_full_redis_can_be_followed_and_takes_a_refused_piece_later(store):
    run, turn = store.start()
    outlet = outlet_of(turn)
    write(store, outlet, "a")
    store.redis.config_set("maxmemory", 1)
    try:
        assert texts(store.do(RunOps(NAMESPACE, run.id).events(None, follow=True)).events) == ["a"]
        with pytest.raises(StoreUnavailableError, match="out of memory"):
            write(store, outlet, "b")
    finally:
        store.redis.config_set("maxmemory", 0)
    write(store, outlet, "b")
    assert texts(so_far(run)) == ["a", "b"]


def test_answer_that_was_cut_off_is_kept_once(store):
    run, turn = store.start()
    write(store, outlet_of(turn), "Half an")
    turn.show_text("Half an answer")
    store.do(turn.fail_with_text("Cut off", "Half an answer"))
    assert texts(so_far(run)) == ["Half an", " answer", None]
    assert str(store.dump()).count("Half an") == 1


def test_text_before_tool_calls_and_the_answer_are_pieces_of_their_own_messages(store):
    run, turn = store.start()
    write(store, outlet_of(turn), "Let me")
    turn.show_text("Let me see.")
    turn.append(Message("assistant", "Let me see."))
    turn.count_turn()
    store.do(turn.next_turn())
    turn = store.take()
    write(store, outlet_of(turn), "Yes", ".")
    say(store, turn, "Yes.")
    assert texts(assert_resumes_anywhere(run)) == ["Let me", " see.", "Yes", "."]


@real_server_only("It needs an ACL")
def test_run_ends_for_a_user_who_may_not_copy_keys(store, server):
    run, _ = store.start()
    store.redis.execute_command("ACL SETUSER narrow on >secret ~* +@all -rename")
    with Client(server.url.replace("//", "//narrow:secret@"), namespace=NAMESPACE) as client:
        assert client.run(run.id).cancel()
    store.redis.acl_deluser("narrow")
    assert so_far(run)[-1].type == "run_finished"
    store.client.session(run.id).delete()
    assert store.leftovers() == []
