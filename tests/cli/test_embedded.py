import socket
import stat
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from urllib.parse import urlsplit

import psutil
import pytest
import redis

from celeriac.errors import ConfigError, StoreUnavailableError
from celeriac.settings import Settings
from celeriac_workers.embedded import embedded_server
from tests.cli.shell import Shell
from tests.support.servers import wait_until

HOLD = """
import time, redis
from celeriac.settings import Settings
from celeriac_workers.embedded import embedded_server
with embedded_server(Settings.from_env()) as url:
    print("stored", redis.from_url(url).incr("count"), flush=True)
    time.sleep(100)
"""


@pytest.fixture
def settings(shell):
    return Settings(home=shell.folder / ("a 'long' name " * 12))


def ask(url, *command):
    with redis.from_url(url, decode_responses=True, retry=None, protocol=2) as connection:
        return connection.execute_command(*command)


def test_data_and_address_outlive_the_server_and_no_process_does(settings, shell):
    with embedded_server(settings) as first:
        ask(first, "SET", "key", "kept")
        assert settings.find_redis_url() == first
        config = ask(first, "CONFIG", "GET", "appendonly", "appendfsync", "maxmemory-policy", "bind")
    assert {"yes", "always", "noeviction", "127.0.0.1"} < set(config)
    assert (shell.processes(), settings.url_file.exists()) == ([], False)
    with embedded_server(settings) as second:
        assert (second, ask(second, "GET", "key")) == (first, "kept")


def test_other_users_can_neither_connect_nor_find_the_password(settings, shell):
    with embedded_server(settings) as url:
        parts = urlsplit(url)
        with pytest.raises(redis.AuthenticationError):
            ask(f"redis://127.0.0.1:{parts.port}", "PING")
        assert len(shell.processes()) == 2
        assert not any(parts.password in " ".join(process.cmdline()) for process in shell.processes())
        private = [path for path in (settings.home, *settings.home.rglob("*")) if path.name != ".gitignore"]
        assert {stat.S_IMODE(path.stat().st_mode) for path in private} == {0o600, 0o700}


def test_the_server_stays_until_its_last_user_leaves(settings, shell):
    with ExitStack() as second:
        with embedded_server(settings) as url:
            assert second.enter_context(embedded_server(settings)) == url
            server = ask(url, "INFO")["process_id"]
        assert ask(url, "INFO")["process_id"] == server
    assert shell.processes() == []


def test_users_who_come_and_go_at_once_lose_no_write(settings, shell):
    def visit(_):
        with embedded_server(settings) as url:
            return ask(url, "INCR", "visits")

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(visit, range(16))) == list(range(1, 17))
    assert shell.processes() == []


def test_a_power_cut_leaves_nothing_that_stops_the_next_start(tmp_path):
    with Shell(tmp_path, program=[sys.executable]) as shell:
        shell.start("-c", HOLD).expect("stored 1")
        victims = shell.processes()
        for action in ("suspend", "kill"):
            for process in victims:
                with suppress(psutil.NoSuchProcess):
                    getattr(process, action)()
        wait_until(lambda: not shell.processes())
        assert (tmp_path / ".celeriac/redis.url").exists()
        shell.start("-c", HOLD).expect("stored 2")


def test_a_server_that_crashes_comes_back_with_its_data(settings):
    with embedded_server(settings) as url:
        ask(url, "SET", "key", "kept")
        psutil.Process(ask(url, "INFO")["process_id"]).kill()

        def read():
            with suppress(redis.ConnectionError):
                return ask(url, "GET", "key")

        assert wait_until(read) == "kept"


def test_a_port_that_was_taken_meanwhile_is_replaced_with_its_password(settings):
    with embedded_server(settings) as first:
        ask(first, "SET", "key", "kept")
    with socket.create_server(("127.0.0.1", urlsplit(first).port)), embedded_server(settings) as second:
        assert ask(second, "GET", "key") == "kept"
    assert urlsplit(second).password != urlsplit(first).password


def test_damaged_data_is_reported_and_left_as_it_is(settings, shell):
    with embedded_server(settings) as url:
        ask(url, "SET", "key", "value")
    (log,) = settings.home.rglob("*.incr.aof")
    log.write_bytes(damaged := b"garbage\r\n" + log.read_bytes())
    with pytest.raises(StoreUnavailableError, match="append only file"), embedded_server(settings):
        pass
    assert (log.read_bytes(), shell.processes()) == (damaged, [])


def test_a_home_that_is_a_file_is_refused_by_name(settings):
    settings.home.touch()
    with pytest.raises(ConfigError, match="CELERIAC_HOME"), embedded_server(settings):
        pass
