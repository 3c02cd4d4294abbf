"""Servers that lack what workers need."""

import os
import re

import pytest

from celeriac import StoreError
from celeriac.store import requirements
from celeriac.store.connection import Connection
from tests.celery_app.own_app import start_own_worker
from tests.faults.altered import celery_command
from tests.faults.common import PLAIN, answer
from tests.faults.proxy import Rewriter
from tests.support.deployment import REPOSITORY
from tests.support.servers import RedisServer, free_port, wait_until


@pytest.mark.parametrize(
    ("rules", "missing"),
    [
        ("~other:* &* +@all", r"keys ns:\*"),
        ("~ns:* &* +@all", r"keys ns\.\*"),
        ("~ns[:.]* ~_kombu.* &* +@all", "broker's keys"),
        ("~* resetchannels +@all", "channels"),
        ("~* &* +@all -xadd -info", "commands XADD$"),
        ("~* &* +@all -lpush -rpush -zscore", "commands LPUSH, RPUSH, ZSCORE$"),
        ("~* &* +@all -blmpop -multi -publish", "commands MULTI, PUBLISH, BLMPOP$"),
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


def test_every_command_that_python_sends_is_checked(tmp_path):
    sources = "".join(path.read_text() for path in (REPOSITORY / "shared/celeriac/store").rglob("*.py"))
    # The check sends these itself.
    sent = set(re.findall(r'yield \(b"([A-Z]+)"', sources)) - {"EVAL", "EXISTS", "INFO"}
    with RedisServer(tmp_path) as server, server.connect() as admin:
        admin.execute_command("ACL", "SETUSER", "default", *(f"-{command}" for command in sent))
        redis = Connection(server.url)
        with pytest.raises(StoreError, match=f"commands {', '.join(sorted(sent))}$"):
            redis.run(requirements.check("ns", by_sentinel=False, channel=None))
        redis.close()


def test_old_redis_ends_a_worker_of_the_users_own_app(make_lab, redis_server):
    with Rewriter(redis_server.port, rb"redis_version:[\d.]+", b"redis_version:6.0.9") as proxy:
        lab = make_lab([PLAIN], env={"CELERIAC_REDIS_URL": proxy.url})
        assert start_own_worker(lab, "", wait=False).process.wait(60) == 2
    assert "6.2 or later, and this server is 6.0.9" in lab.logs()


def test_replica_ends_a_worker_that_celery_starts(make_lab, tmp_path):
    with RedisServer(tmp_path, "--replicaof", "127.0.0.1", str(free_port())) as server:
        lab = make_lab([PLAIN], url=server.url, env={"CELERIAC_AGENTS": "agents.json"})
        assert lab.start_worker(command=celery_command("celeriac_workers"), wait=False).process.wait(60) == 2
    assert "read-only replica" in lab.logs()


@pytest.mark.skipif("TEST_BROKER_URL" in os.environ, reason="With another broker the worker starts at once")
def test_cluster_that_comes_up_late_ends_a_waiting_worker(make_lab, tmp_path):
    server = RedisServer(tmp_path, "--cluster-enabled", "yes", "--cluster-port", str(free_port()))
    lab = make_lab([PLAIN], url=server.url)
    worker = lab.start_worker(wait=False)
    wait_until(lambda: "Waiting for it" in lab.logs())
    with server:
        assert worker.process.wait(60) == 2
    assert "Error: Redis is in cluster mode" in lab.logs()
    assert "Traceback" not in lab.logs()


def test_worker_with_another_broker_names_what_a_late_redis_lacks_and_waits(make_lab, redis_server, tmp_path):
    user = ["--user", "default", "on", "nopass", "~*", "&*", "+@all", "-xadd"]
    server = RedisServer(tmp_path, "--maxmemory-policy", "allkeys-lru", *user)
    lab = make_lab([PLAIN], url=server.url, env={"CELERIAC_BROKER_URL": redis_server.url})
    lab.script("Done")
    lab.start_worker(wait=False)
    wait_until(lambda: "Waiting for it" in lab.logs())
    with server, server.connect() as admin:
        wait_until(lambda: "lacks the commands XADD" in lab.logs())
        assert lab.client.overview().workers == ()
        admin.execute_command("ACL", "SETUSER", "default", "+xadd")
        assert answer(lab.client.submit("plain", "Go")) == "Done"
        assert [lab.logs().count(words) for words in ("XADD", "appendonly no", "allkeys-lru")] == [1, 1, 1]
