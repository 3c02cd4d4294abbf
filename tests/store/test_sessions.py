"""Odd ids, long histories, retention, and a Redis that is full."""

import re
from pathlib import Path

import pytest

import celeriac.store
from celeriac import Message, NotFoundError, StoreUnavailableError
from celeriac._support.bounds import MAX_HISTORY_MESSAGES
from celeriac.history import to_openai
from celeriac.store import runs
from celeriac.submission import Submission
from celeriac.testing import Call
from tests.store.driver import NAMESPACE, answer, real_server_only, release, result
from tests.support.servers import wait_until

DAY = 24 * 3600
ODD = [
    "a",
    "A",
    "{a}",
    "a}:queue",
    "a:b",
    "*",
    "?",
    "a\0",
    "%2A",
    "\ud800",
    "\udc80",
    "a b\r\n",
    "会話",
    "\\\"'",
]


def test_odd_ids_and_text_stay_apart_and_come_back_whole(store):
    for name in ODD:
        run, turn = store.start(session_id=name, idempotency_key=name)
        assert (run.session_id, run.info().session_id, turn.session_id) == (name, name, name)
        run.steer(name)
        store.do(answer(turn, name))
        store.finish()

    for name in ODD:
        session = store.client.session(name)
        assert [m.text for m in session.transcript()] == ["Go", name, name, "Done."]
        assert [info.session_id for info in store.client.runs(session_id=name)] == [name]
        session.delete()
    assert store.leftovers() == []


@pytest.mark.parametrize("name", ["\ud800", 'a\0"\\}'], ids=ascii)
def test_call_with_an_odd_name_gets_a_readable_result_from_the_store(store, name):
    run, turn = store.start()
    store.do(release(turn, [name], label="unknown", requires_approval=True))
    [approval] = run.pending_approvals()
    run.deny(approval.execution_id, name)

    denial = store.take().view.messages[-1]
    assert (approval.name, denial.name, denial.text[-len(name) :]) == (name, name, name)


@real_server_only("fakeredis takes over 20 s to parse a command of this size")
def test_longest_history_is_stored_read_compacted_and_deleted(store):
    history = [Message("assistant" if n % 2 else "user", str(n)) for n in range(MAX_HISTORY_MESSAGES)]
    store.client.submit("agent", "Go", session_id="long", history=to_openai(history))
    turn = store.take()
    assert turn.view.messages[:-1] == tuple(history)

    # More positions than Lua can pass to one command.
    turn.set_context(turn.view.messages[-9000:])
    store.do(answer(turn))
    session = store.client.session("long")
    assert [m.text for m in session.context()] == [*map(str, range(91_001, 100_000)), "Go", "Done."]
    session.delete()
    assert store.leftovers() == []


def delegate(store, turn, child_id):
    store.do(release(turn, ["delegate"]))
    store.do(store.take("tools").delegate(child_id, "helper", "Help"))


def expire(store, after):
    store.wait(after)
    store.do(store.deployment.expire(DAY))
    return {info.session_id for info in store.client.runs()}


def test_retention_removes_an_idle_session_whole(store):
    run, turn = store.start(session_id="old", idempotency_key="once")
    run.steer("More")
    delegate(store, turn, "child")
    store.finish()

    assert expire(store, after=DAY - 1) == {"old", "child"}
    assert expire(store, after=1) == set()
    assert store.leftovers() == []


def test_retention_spares_sessions_with_unfinished_runs_however_old(store):
    store.do(answer(store.start(session_id="resumed")[1]))
    failed, turn = store.start(session_id="retried")
    store.do(turn.fail_run("Down"))
    store.do(release(store.start(session_id="waiting")[1], ["guarded"], requires_approval=True))
    store.client.submit("agent", "Again", session_id="resumed")
    failed.retry()

    assert expire(store, after=100 * DAY) == {"resumed", "retried", "waiting"}
    store.finish()
    assert expire(store, after=DAY - 1) == {"resumed", "retried", "waiting"}
    assert expire(store, after=1) == {"waiting"}


def test_retention_spares_a_session_while_a_client_uses_one_that_it_delegated(store):
    delegate(store, store.start(session_id="parent")[1], "child")
    store.finish()
    store.client.submit("helper", "Tell me more", session_id="child")

    assert expire(store, after=2 * DAY) == {"parent", "child"}
    store.wait(DAY // 2)
    store.finish()
    assert expire(store, after=DAY - 1) == {"parent", "child"}
    assert expire(store, after=1) == set()


def test_worker_expires_idle_sessions_when_retention_is_set(make_lab):
    agents = [{"id": "plain", "tools": ["tests.support.toolbox:TOOLS"]}]
    lab = make_lab(agents, "all", lease=2, env={"CELERIAC_RETENTION_DAYS": str(0.5 / DAY)})
    lab.script(Call("echo_approved", {"text": "a"}), "Done.")
    waiting = lab.client.submit("plain", "Go")
    wait_until(waiting.pending_approvals)
    idle = lab.client.submit("plain", "Go")
    wait_until(lambda: idle.id not in [info.id for info in lab.client.runs()])

    assert lab.client.overview().totals["runs_completed"] == 1
    assert lab.client.session(idle.session_id).transcript() == []
    with pytest.raises(NotFoundError):
        idle.info()
    assert waiting.status() == "waiting"


@real_server_only("fakeredis has no maxmemory")
def test_full_redis_refuses_commits_whole_and_still_cancels_and_deletes(store):
    run, turn = store.start()
    store.do(release(turn, ["a", "b"]))
    step = store.take("tools")
    before = store.dump()
    store.redis.config_set("maxmemory", 1)
    try:
        for op in (
            result(step),
            runs.submit(NAMESPACE, Submission("agent", "Go")),
            runs.RunOps(NAMESPACE, run.id).steer("x"),
        ):
            with pytest.raises(StoreUnavailableError, match="out of memory"):
                store.do(op)
        assert store.dump() == before
        assert run.cancel()
        store.client.session(run.session_id).delete()
    finally:
        store.redis.config_set("maxmemory", 0)
    assert store.leftovers() == []


def test_store_never_lists_the_keyspace():
    files = [
        path for kind in ("py", "lua") for path in Path(celeriac.store.__file__).parent.rglob(f"*.{kind}")
    ]
    assert len(files) > 30
    assert [
        path.name for path in files if re.search(r"""["'](KEYS|SCAN)["']""", path.read_text(), re.I)
    ] == []
