"""Silent connections, slow servers, and few connections."""

import asyncio
import os
import re
import signal
import threading
import time

import pytest

from celeriac import AsyncClient
from celeriac.store.connection import Connection
from tests.celery_app.own_app import start_own_worker
from tests.faults.common import PLAIN, answer, begin, call_the_prompt, starts
from tests.faults.proxy import Silencer
from tests.support.deployment import REPOSITORY
from tests.support.servers import RedisServer, wait_until


def test_call_keeps_its_lease_when_open_connections_go_silent(make_lab, redis_server):
    with Silencer(redis_server.port) as proxy:
        lab = make_lab([PLAIN], lease=2)
        lab.script(call_the_prompt)
        lab.env["CELERIAC_REDIS_URL"] = proxy.url
        lab.start_worker()
        run = begin(lab, "wait_for gate=silence")
        lab.env["CELERIAC_REDIS_URL"] = redis_server.url
        lab.start_worker()
        proxy.silence()
        time.sleep(4)
        lab.open_gate("silence")
        assert (answer(run), len(starts(lab, run))) == ("silence", 1)


def test_async_client_leaves_a_silent_connection(redis_server):
    async def ask_twice(proxy):
        async with AsyncClient(proxy.url, namespace="silent") as client:
            await client.overview()
            proxy.silence()
            return await asyncio.wait_for(client.overview(), 20)

    with Silencer(redis_server.port) as proxy:
        assert asyncio.run(ask_twice(proxy)).workers == ()


def test_documented_user_runs_a_burst_and_gives_connections_back(make_lab, tmp_path):
    line = re.search(r"ACL SETUSER .*", (REPOSITORY / "docs/redis.md").read_text())[0]
    with RedisServer(tmp_path, "--maxclients", "40") as server, server.connect() as admin:
        lab = make_lab([PLAIN], url=server.url)
        admin.execute_command(*line.replace("celeriac", lab.namespace).split())
        lab.env["CELERIAC_REDIS_URL"] = server.url.replace("//", f"//{lab.namespace}:PASSWORD@")
        lab.script(lambda _: "Done")
        runs = [lab.client.submit("plain", "Go") for _ in range(200)]
        lab.start_worker()
        assert {answer(run) for run in runs} == {"Done"}
        wait_until(lambda: len(admin.client_list()) <= 14)
        assert [entry for entry in admin.acl_log() if entry["reason"] != "command"] == []
        assert admin.info("stats")["rejected_connections"] == 0
        assert lab.logs().count("appendonly no") == 1


@pytest.mark.skipif("TEST_BROKER_URL" in os.environ, reason="This is about Redis as the broker")
@pytest.mark.parametrize("app", ["ours", "own", "own with a relay"])
def test_job_runs_soon_after_all_of_a_workers_connections_go_silent(make_lab, redis_server, app):
    with Silencer(redis_server.port) as proxy:
        # Neither the lease nor a socket's time-out can be what saves the job.
        lab = make_lab([PLAIN], lease=120, env={"CELERIAC_REDIS_URL": proxy.url})
        lab.script(call_the_prompt)
        if app == "ours":
            lab.start_worker()
        elif app == "own":
            start_own_worker(lab, "", "--pool", "threads")
        else:
            start_own_worker(lab, "app.conf.broker_transport_options = {'global_keyprefix': 'x'}", "-c", "1")
        assert answer(lab.client.submit("plain", "echo text=before")) == "before"
        proxy.silence()
        assert lab.client.submit("plain", "echo text=after").result(25).content == "after"


def test_slow_server_is_not_taken_for_a_silent_one(make_lab, tmp_path):
    def ask_for_id():
        yield (b"EVAL", "return 1", 0)
        return (yield (b"CLIENT", b"ID"))

    with RedisServer(tmp_path) as server, server.connect() as admin:
        lab = make_lab([PLAIN], url=server.url, lease=30)
        lab.script(call_the_prompt)
        lab.start_worker()
        run = begin(lab, "wait_for gate=slow")
        connection = Connection(server.url)
        first = connection.run(ask_for_id())

        server.process.send_signal(signal.SIGSTOP)
        threading.Timer(4, server.process.send_signal, [signal.SIGCONT]).start()
        assert connection.run(ask_for_id()) == first
        admin.execute_command("CLIENT", "PAUSE", 4000, "WRITE")
        assert connection.run(ask_for_id()) == first
        connection.close()

        lab.open_gate("slow")
        assert (answer(run), len(starts(lab, run))) == ("slow", 1)
        assert "WARNING" not in lab.logs().partition("appendonly no")[2]


@pytest.mark.parametrize("pool", ["threads", "prefork"])
def test_server_that_takes_no_more_connections_costs_no_lease_and_no_job(make_lab, tmp_path, pool):
    with RedisServer(tmp_path) as server, server.connect() as admin:
        lab = make_lab([PLAIN], url=server.url, lease=2)
        lab.script(call_the_prompt)
        lab.start_worker(pool=pool, concurrency=32 if pool == "threads" else 1)
        slow = begin(lab, "wait_for gate=full")
        with admin.monitor() as monitor:
            renewal = next(entry for entry in monitor.listen() if '"leases"' in entry["command"])
        admin.config_set("maxclients", 1)
        # The heartbeat must then do without a connection of its own.
        admin.client_kill(f"127.0.0.1:{renewal['client_port']}")
        runs = [lab.client.submit("plain", "echo text=b") for _ in range(40 if pool == "threads" else 3)]
        time.sleep(4)
        lab.open_gate("full")
        assert (answer(slow), len(starts(lab, slow))) == ("full", 1)
        assert {answer(run) for run in runs} == {"b"}
        assert admin.info("stats")["rejected_connections"] > 0
