"""TLS, passwords, Unix sockets and Sentinel; and secrets stay secret with each."""

import asyncio
import contextlib
import os
import shutil
import subprocess
import tempfile
from types import SimpleNamespace
from urllib.parse import quote

import pytest
import redis
import trustme

from celeriac import AsyncClient, Client, ConfigError, NotFoundError, StoreError, StoreUnavailableError
from celeriac.settings import Settings
from celeriac.testing import Failure
from celeriac_workers.celery_app.app import create_app
from tests.faults.altered import celery_command
from tests.faults.common import PLAIN, answer, begin, call_the_prompt, starts
from tests.support.servers import RedisServer, free_port, server_binary, wait_until

PASSWORD = "sesame/@:%-redis"
LOGIN = f":{quote(PASSWORD, safe='')}@"
SENTINEL_PASSWORD = "sesame-sentinel"
KEY = "sk-sesame-0123456789"
AGENTS = [PLAIN, {"id": "keyed", "model": {"api_key_env": "TEST_KEY"}}]
ENV = {"TEST_KEY": KEY}


def script(request):
    return (
        Failure(401, f"Incorrect API key: {KEY}") if request["model"] == "keyed" else call_the_prompt(request)
    )


def assert_works_and_keeps_secrets(lab):
    lab.script(script)
    url = lab.env["CELERIAC_REDIS_URL"]

    async def submit():
        async with AsyncClient(url, namespace=lab.namespace) as client:
            return (await client.submit("plain", "echo text=a")).id

    assert answer(lab.client.run(asyncio.run(submit()))) == "a"
    run, result = lab.run("keyed")
    assert "TEST_KEY" in result.error
    with create_app(Settings(url, lab.env["CELERIAC_BROKER_URL"] or None, namespace=lab.namespace)) as app:
        inspect = app.control.inspect(timeout=60, limit=1)
        replies = [
            inspect.conf(with_defaults=True),
            inspect.stats(),
            inspect.report(),
            inspect.active_queues(),
        ]
    assert all(replies)
    for shown in (*replies, result, list(run.events()), lab.logs(), lab.client):
        assert "sesame" not in str(shown)


@contextlib.contextmanager
def serve(folder, settings, *options, binary=None):
    """A server from a configuration file, which Sentinel needs. Yields its process once it listens."""
    folder = tempfile.mkdtemp(dir=folder)
    with open(f"{folder}/server.conf", "w") as file:
        file.write("\n".join(["bind 127.0.0.1", f'dir "{folder}"', *settings]))
    with open(f"{folder}/server.log", "w") as log:
        process = subprocess.Popen([binary or server_binary(), file.name, *options], stdout=log, stderr=log)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def attempt(action):
    with contextlib.suppress(redis.RedisError, StoreUnavailableError):
        return action()


def test_tls_with_a_password_verifies_the_certificate(make_lab, tmp_path):
    # The Valkey wheel is built without TLS.
    binary = shutil.which(os.environ.get("TEST_REDIS_SERVER") or "redis-server")
    if not binary and os.environ.get("CI") != "true":
        pytest.skip("TLS needs redis-server on the PATH")
    authority, port = trustme.CA(), free_port()
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        pem := tmp_path / "own.pem"
    )
    settings = ["port 0", f"tls-port {port}", f"tls-cert-file {pem}", f"tls-key-file {pem}"]
    settings += ["tls-auth-clients no", f'requirepass "{PASSWORD}"']
    untrusted = f"rediss://{LOGIN}127.0.0.1:{port}/2"
    url = f"{untrusted}?ssl_ca_certs={ca}&ssl_cert_reqs=CERT_REQUIRED"

    with serve(tmp_path, settings, binary=binary or "redis-server"):
        lab = make_lab(AGENTS, url=url, env=ENV)
        wait_until(lambda: attempt(lab.client.overview))
        lab.start_worker(loglevel="DEBUG")
        assert_works_and_keeps_secrets(lab)

        for wrong in (untrusted, url.replace("127.0.0.1", "localhost")):
            with pytest.raises(StoreUnavailableError, match="CERTIFICATE_VERIFY_FAILED"):
                Client(wrong).overview()
            with (
                create_app(Settings(wrong)) as app,
                pytest.raises(Exception, match="CERTIFICATE_VERIFY_FAILED"),
            ):
                app.connection().ensure_connection(max_retries=0)


def test_celerys_own_command_works_over_a_unix_socket_with_a_password(make_lab, tmp_path):
    # A socket's path must be short.
    with (
        tempfile.TemporaryDirectory() as folder,
        RedisServer(tmp_path, "--unixsocket", f"{folder}/r.sock", "--requirepass", PASSWORD),
    ):
        lab = make_lab(AGENTS, url=f"unix://{LOGIN}{folder}/r.sock?db=3", env=ENV)
        lab.env["CELERIAC_AGENTS"] = str(lab.agents_file)
        lab.start_worker(command=celery_command("celeriac_workers", "-c", "2", "-l", "DEBUG"))
        assert_works_and_keeps_secrets(lab)


def test_wrong_password_ends_a_worker_with_one_line(make_lab, tmp_path):
    with RedisServer(tmp_path, "--requirepass", PASSWORD) as server:
        lab = make_lab([PLAIN], url=server.url.replace("//", "//:sesame-wrong@"))
        with pytest.raises(StoreError, match="refused the user name or password"):
            lab.client.submit("plain", "Go")
        assert lab.start_worker(wait=False).process.wait(60) == 2
    assert lab.logs() == f"Error: Redis at 127.0.0.1:{server.port} refused the user name or password\n"


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("127.0.0.1:1", "Use redis://"),
        ("redis://:sesame/x@127.0.0.1:1", "special characters in the password"),
        ("redis://:sesame@127.0.0.1:1/jobs", "database number"),
        ("redis://:sesame@127.0.0.1:1?ssl_ca_certs=ca.pem", "does not apply: 'ssl_ca_certs'"),
        ("rediss://:sesame@127.0.0.1:1?ssl_cert_reqs=yes", "required, optional or none"),
        ("redis+sentinel://:sesame@127.0.0.1:1", "names no master"),
    ],
)
def test_url_that_cannot_work_is_refused_with_its_cause(url, cause):
    with pytest.raises(ConfigError, match=cause) as raised:
        Client(url)
    assert "sesame" not in str(raised.value)


@pytest.fixture
def trio(tmp_path):
    """A master, its replica and a Sentinel, each behind a password."""
    ports = master_port, replica_port, sentinel_port = free_port(), free_port(), free_port()
    data = ['save ""', f'requirepass "{PASSWORD}"', f'masterauth "{PASSWORD}"', "repl-diskless-sync-delay 0"]
    watch = [
        f"port {sentinel_port}",
        f"requirepass {SENTINEL_PASSWORD}",
        f"sentinel monitor main 127.0.0.1 {master_port} 1",
        f'sentinel auth-pass main "{PASSWORD}"',
        "sentinel down-after-milliseconds main 2000",
        "sentinel failover-timeout main 5000",
    ]
    master, replica, sentinel = (
        redis.Redis("127.0.0.1", port, password=password, retry=None, protocol=2)
        for port, password in zip(ports, (PASSWORD, PASSWORD, SENTINEL_PASSWORD), strict=True)
    )
    with contextlib.ExitStack() as stack:
        process = stack.enter_context(serve(tmp_path, [f"port {master_port}", *data]))
        wait_until(lambda: attempt(master.ping))
        follow = f"replicaof 127.0.0.1 {master_port}"
        stack.enter_context(serve(tmp_path, [f"port {replica_port}", follow, *data]))
        wait_until(lambda: "online" in str(master.info("replication")))
        stack.enter_context(serve(tmp_path, watch, "--sentinel"))
        wait_until(lambda: attempt(lambda: sentinel.execute_command("SENTINEL SLAVES", "main")))
        # The first Sentinel in the URL is down.
        hosts = f"127.0.0.1:{free_port()},127.0.0.1:{sentinel_port}"
        url = f"redis+sentinel://{LOGIN}{hosts}/main/1?sentinel_password={SENTINEL_PASSWORD}"
        yield SimpleNamespace(
            url=url, master=master, replica=replica, sentinel=sentinel, kill_master=process.kill
        )


def test_sentinel_failover_keeps_what_the_replica_had_and_loses_the_rest(make_lab, trio):
    lab = make_lab(AGENTS, url=trio.url, env=ENV, lease=2)
    lab.script(script)
    lab.start_worker(loglevel="DEBUG")
    kept = begin(lab, "wait_for gate=failover")
    trio.master.set("mark", 1)
    wait_until(lambda: trio.replica.get("mark"))

    trio.replica.config_set("masterauth", "cut off")
    trio.master.execute_command("CLIENT KILL TYPE replica")
    lost = lab.client.submit("plain", "echo text=lost")
    trio.kill_master()
    lab.open_gate("failover")

    assert (answer(kept), len(starts(lab, kept))) == ("failover", 1)
    assert trio.replica.info("replication")["role"] == "master"
    with pytest.raises(NotFoundError):
        lost.result(60)
    assert_works_and_keeps_secrets(lab)


def port_of_master(trio):
    # In redis-py 6.4, `sentinel_master` raises TypeError.
    return trio.sentinel.execute_command("SENTINEL MASTER", "main")["port"]


def test_clients_leave_the_old_master_a_second_after_a_planned_failover(trio):
    async def submit_with_both():
        async with AsyncClient(trio.url) as other:
            await other.overview()
            client.overview()
            old = port_of_master(trio)
            wait_until(lambda: attempt(lambda: trio.sentinel.execute_command("SENTINEL FAILOVER main")))
            wait_until(lambda: port_of_master(trio) != old)
            await asyncio.sleep(1.1)
            return {client.submit("plain", "Go").id, (await other.submit("plain", "Go")).id}

    with Client(trio.url) as client, Client(trio.url) as newcomer:
        assert asyncio.run(submit_with_both()) == {info.id for info in newcomer.runs()}
