"""The broker's URL and the store's may name one Redis in two ways."""

import contextlib
import tempfile

import pytest

from celeriac.results import WorkerInfo
from celeriac.store.connection import Connection
from celeriac.store.deployment import DeploymentOps
from tests.celery_app.own_app import start_own_worker
from tests.faults.common import PLAIN, answer, call_the_prompt, messages_published
from tests.faults.proxy import ReplyDropper
from tests.support.servers import RedisServer, wait_until

NO_RELAY = "messages need no relay"
BLIND = """
from celeriac_workers.celery_app.relay import Relay
Relay._sees_store_lists = lambda *_: False
"""


@pytest.fixture
def server(tmp_path):
    # A socket's path must be short.
    with (
        tempfile.TemporaryDirectory() as folder,
        RedisServer(tmp_path, "--unixsocket", f"{folder}/r.sock") as server,
    ):
        server.socket = f"{folder}/r.sock"
        yield server


@pytest.fixture
def proxy(server):
    with ReplyDropper(server.port, words=()) as proxy:
        yield proxy


def lab_with_broker(make_lab, server, broker):
    lab = make_lab([PLAIN], url=server.url, env={"CELERIAC_BROKER_URL": broker})
    lab.script(call_the_prompt)
    return lab


@pytest.mark.parametrize("way", ["socket with a user", "proxy"])
def test_one_server_is_recognised_however_it_is_reached(make_lab, server, proxy, way):
    with server.connect() as redis:
        redis.execute_command("ACL SETUSER shop on >word ~* &* +@all")
    broker = proxy.url if way == "proxy" else f"unix://shop:word@{server.socket}"
    lab = lab_with_broker(make_lab, server, broker)
    lab.start_worker(loglevel="INFO", concurrency=1)  # With no slot to spare, each step has a message.
    wait_until(lambda: NO_RELAY in lab.logs())

    before = messages_published(server)
    assert answer(lab.client.submit("plain", "echo text=a")) == "a"
    assert messages_published(server) - before == 3
    with server.connect() as redis:
        assert redis.keys("*probe*") == []


def test_another_database_of_the_server_is_relayed_to_and_junk_is_left_behind(make_lab, server):
    lab = lab_with_broker(make_lab, server, server.url.removesuffix("0") + "1")
    with server.connect() as redis:
        redis.lpush(f"{lab.namespace}.turns", "junk", "[]")
    run = lab.client.submit("plain", "echo text=a")
    lab.start_worker(loglevel="INFO")
    assert answer(run) == "a"
    assert NO_RELAY not in lab.logs()
    assert lab.logs().count("not a Celery message") == 2


def announce_room_for_turns(lab, server):
    """Runs are let in only when a worker has a slot for them. This one takes nothing."""
    worker = WorkerInfo("idle", "host", 0, (f"{lab.namespace}.turns",), 100, 0, True)
    with contextlib.closing(Connection(server.url)) as redis:
        redis.run(DeploymentOps(lab.namespace).report(worker, ["plain"], 600))


def test_relays_that_fail_to_recognise_the_server_end_and_leave_messages_whole(make_lab, server, proxy):
    lab = lab_with_broker(make_lab, server, proxy.url)
    lab.env["CELERIAC_LEASE_SECONDS"] = "600"  # So that the sweep replaces no message.
    # Nothing consumes turns yet, so the relays have these messages to themselves.
    options = ("-P", "threads", "-Q", f"{lab.namespace}.tools")
    lab.wait_for_workers([start_own_worker(lab, BLIND, *options, wait=False) for _ in range(2)])
    announce_room_for_turns(lab, server)
    runs = [lab.client.submit("plain", f"echo text={number}") for number in range(5)]
    wait_until(lambda: lab.logs().count(NO_RELAY) == 2)
    assert messages_published(server) <= len(runs) * 6

    lab.start_worker("turns")
    assert [answer(run) for run in runs] == list("01234")
    assert "ERROR" not in lab.logs()
