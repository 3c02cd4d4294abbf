"""The thread that writes a process's streamed text."""

import time

import pytest

from celeriac import StoreUnavailableError
from celeriac_tasks.runtime import deltas
from celeriac_tasks.runtime.leases import Lease
from tests.store.driver import NAMESPACE, outlet_of
from tests.support.servers import wait_until


class Line:
    """A connection that notes its operations, and can lose the replies to writes."""

    def __init__(self, store):
        self._store = store
        self.ops = []
        self.losses = 0

    def run(self, op):
        self.ops.append(op.__name__)
        if op.__name__ == "write" and self.losses:
            self._store.do(without_last_reply(op))
            self.losses -= 1
            raise StoreUnavailableError("Dropped")
        return self._store.do(op)


def without_last_reply(op):
    yield next(op)


@pytest.fixture
def line(store):
    return Line(store)


@pytest.fixture
def writer(line, monkeypatch):
    monkeypatch.setattr(deltas, "_UNFOLLOWED_FIRST_SECONDS", 3600)
    monkeypatch.setattr(deltas, "_UNFOLLOWED_SECONDS", 3600)
    writer = deltas.DeltaWriter(line, NAMESPACE, lambda run_id: None)
    yield writer
    writer.close(5)


def begin(store, writer, *, followed):
    run, turn = store.start()
    if followed:
        next(run.events())
    stream = deltas.Stream(outlet_of(turn), Lease(turn.id, turn.token), ["a"])
    writer.add(stream)
    return run, stream


def texts(run):
    return [event.data["text"] for event in run.events(follow=False) if event.type == "text_delta"]


def test_reply_that_ends_quickly_costs_no_request(store, writer, line, monkeypatch):
    monkeypatch.setattr(deltas, "_GRACE_SECONDS", 0.2)
    writer.remove(begin(store, writer, followed=True)[1])
    time.sleep(0.3)
    assert line.ops == []


def test_text_is_written_once_somebody_follows(store, writer, line):
    run, _ = begin(store, writer, followed=False)
    wait_until(lambda: len(line.ops) > 1)
    assert "write" not in line.ops
    assert next(event for event in run.events(timeout=30) if event.type == "text_delta").data == {"text": "a"}


def test_piece_whose_reply_was_lost_is_neither_doubled_nor_changed(store, writer, line):
    run, stream = begin(store, writer, followed=True)
    wait_until(lambda: stream.outlet.written)
    line.losses = 2
    stream.parts.append("b")
    wait_until(lambda: line.losses < 2)
    stream.parts.append("c")
    wait_until(lambda: stream.outlet.written == 3)
    assert texts(run) == ["a", "b", "c"]


def test_cancel_stops_a_stream_that_nobody_follows_with_no_heartbeat(store, writer):
    run, stream = begin(store, writer, followed=False)
    run.cancel()
    store.redis.persist(f"{NAMESPACE}:{{{run.id}}}:followed:{run.id}")  # However busy the machine is.
    wait_until(lambda: stream.lease.lost)
    assert texts(run) == []
