"""Faults of Celery and kombu before 5.7, which no supported version may show."""

import os
import socket
import threading
import time
from types import SimpleNamespace

import pytest
from celery import Celery
from kombu.asynchronous import Hub

from celeriac_workers.celery_app import private
from celeriac_workers.celery_app.old_versions import Workarounds
from tests.faults.common import PLAIN, answer, begin, call_the_prompt
from tests.faults.proxy import ReplyDropper
from tests.support.servers import RedisServer, wait_until

pytestmark = pytest.mark.skipif("TEST_BROKER_URL" in os.environ, reason="These are about Redis as the broker")


def test_callback_from_a_pool_thread_wakes_the_sleeping_event_loop():
    hub = Hub()
    transport = SimpleNamespace(driver_type="amqp")
    consumer = SimpleNamespace(
        hub=hub, event_dispatcher=None, connection=SimpleNamespace(transport=transport)
    )
    Workarounds(consumer).register_with_event_loop(consumer, hub)
    hub.call_later(9, lambda: None)  # Left alone, the loop sleeps until this is due.
    threading.Timer(0.1, hub.stop).start()  # It uses call_soon.

    ends = socket.socketpair()
    with ends[0], ends[1]:
        hub.add_reader(ends[0], lambda: None)  # With nothing to poll, the loop would not sleep.
        started = time.monotonic()
        hub.run_forever()
    assert time.monotonic() - started < 8
    hub.close()


def test_flush_sends_no_empty_batch_and_keeps_events_that_come_meanwhile():
    app, batches = Celery(broker="memory://", set_as_current=False), []
    with app.connection() as connection:
        dispatcher = app.events.Dispatcher(connection, buffer_group=["task"])

        def publish(events, **_):
            batches.append([event["type"] for event in events])
            if len(batches) == 1:
                dispatcher.send("task-succeeded")

        dispatcher.producer = SimpleNamespace(publish=publish)
        dispatcher.send("task-started")
        for _ in range(3):
            private.flush_events(dispatcher)
    assert batches == [["task-started"], ["task-succeeded"]]


def pops(server):
    with server.connect() as redis:
        return [client for client in redis.client_list() if client["cmd"] in ("blmpop", "brpop")]


def test_worker_consumes_again_after_its_connections_are_cut_idle_or_full(make_lab, tmp_path):
    with RedisServer(tmp_path) as server, server.connect() as redis:
        lab = make_lab([PLAIN], url=server.url)
        lab.script(call_the_prompt)
        lab.start_worker(concurrency=1)
        for client in wait_until(lambda: pops(server)):
            redis.client_kill_filter(_id=client["id"])
        run = begin(lab, "wait_for gate=full")
        redis.client_kill_filter(_type="normal")
        lab.open_gate("full")
        assert answer(run) == "full"


class Silencer(ReplyDropper):
    """Swallows the first pop, and keeps its connection open."""

    def __init__(self, port):
        super().__init__(port, words=())
        self.silenced = threading.Event()

    def finish_request(self, request, client_address):
        def recv(size):
            data = request.recv(size)
            if b"BLMPOP" not in data or self.silenced.is_set():
                return data
            self.silenced.set()
            return request.recv(size)

        wrapped = SimpleNamespace(recv=recv, sendall=request.sendall, shutdown=request.shutdown)
        super().finish_request(wrapped, client_address)


def test_worker_gives_up_a_pop_that_is_never_answered(make_lab, redis_server):
    with Silencer(redis_server.port) as proxy:
        lab = make_lab([PLAIN], env={"CELERIAC_BROKER_URL": proxy.url})
        lab.script(call_the_prompt)
        lab.start_worker()
        assert proxy.silenced.wait(60)
        assert answer(lab.client.submit("plain", "echo text=a")) == "a"
