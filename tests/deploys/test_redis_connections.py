"""Silent connections, few connections, and servers that lack what workers need."""

import asyncio
import re
import time

import pytest

from celeriac import AsyncClient, StoreError
from celeriac.store import requirements
from celeriac.store.connection import Connection
from tests.faults.common import PLAIN, answer, begin, call_the_prompt, starts
from tests.faults.proxy import Silencer
from tests.support.deployment import REPOSITORY
from tests.support.servers import RedisServer, free_port, wait_until


def test_call_keeps_its_lease_when_open_connections_go_silent(make_lab, redis_server):
    with Silencer(redis_server.port) as proxy:
        lab = make_lab([PLAIN], lease=2)
        lab.script(call_the_prompt)
        lab.env["CELERIAC_REDIS_URL"] = proxy.url
        lab.start_worker()
        run = begin(lab, "wait_for gate=silence")
        time.sleep(1)  # For the heartbeat to connect.
        lab.env["CELERIAC_REDIS_URL"] = redis_server.url
        lab.start_worker()
        proxy.silence()
        time.sleep(4)
        lab.open_gate("silence")
        assert (answer(run), len(starts(lab, run))) == ("silence", 1)


def test_worker_takes_steps_again_soon_after_its_connections_to_the_broker_go_silent(make_lab, redis_server):
    with Silencer(redis_server.port) as proxy:
        lab = make_lab([PLAIN], lease=2)
        lab.script(lambda _: "Done")
        lab.env["CELERIAC_REDIS_URL"] = proxy.url
        lab.start_worker()
        lab.run("plain")
        proxy.silence()
        assert lab.client.submit("plain", "Go").result(25).content == "Done"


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


@pytest.mark.parametrize(
    ("rules", "missing"),
    [
        ("~other:* &* +@all", r"keys ns:\*"),
        ("~ns:* &* +@all", r"keys ns\.\*"),
        ("~ns[:.]* ~_kombu.* &* +@all", "broker's keys"),
        ("~* resetchannels +@all", "channels"),
        ("~* &* +@all -xadd -info", "commands XADD$"),
        ("~* &* +@all -@scripting", "Lua scripts"),
    ],
)
def test_what_an_acl_lacks_is_named(tmp_path, rules, missing):
    with RedisServer(tmp_path) as server, server.connect() as admin:
        admin.execute_command("ACL", "SETUSER", "u", "on", ">sesame", *rules.split())
        redis = Connection(server.url.replace("//", "//u:sesame@"))
        with pytest.raises(StoreError, match=missing):
            redis.run(requirements.check("ns", by_sentinel=False, channel="/0.ns.pidbox"))
        redis.close()


def test_server_that_reports_an_old_version_is_refused():
    check = requirements.check("ns", by_sentinel=False, channel=None)
    next(check)
    with pytest.raises(StoreError, match=r"6\.2 or later, and this server is 6\.0\.16"):
        check.send(b"redis_version:6.0.16\r\n")


def test_replica_ends_a_worker_with_the_cause(make_lab, tmp_path):
    with RedisServer(tmp_path, "--replicaof", "127.0.0.1", str(free_port())) as server:
        lab = make_lab([PLAIN], url=server.url)
        assert lab.start_worker(wait=False).process.wait(60) == 2
    assert "read-only replica" in lab.logs()
