"""Commands of many threads, sent together on a few connections."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from redis.exceptions import ConnectionError

from celeriac.errors import StoreError
from celeriac.store.connection import Connection
from celeriac.store.lanes import Lanes
from tests.support.servers import wait_until


def ask(*command):
    return (yield command)


def test_each_thread_gets_its_own_reply_or_error_on_two_connections(own_server):
    connection = Connection(own_server.url, limit=2)

    def work(number):
        if number % 7 == 0:
            with pytest.raises(StoreError, match=f"nonsense{number}\\b"):
                connection.run(ask(f"nonsense{number}"))
        assert connection.run(ask(b"ECHO", number)) == b"%d" % number
        return connection.run(ask(b"CLIENT", b"ID"))

    with ThreadPoolExecutor(50) as threads:
        assert len(set(threads.map(work, range(1000)))) <= 2
    connection.close()


def test_a_pipeline_that_is_cut_goes_on_from_the_first_command_without_a_reply(own_server):
    connection = Connection(own_server.url, limit=1)
    connection.run(ask(b"DEL", b"count"))
    commands = [(b"INCR", b"count"), (b"QUIT",), (b"INCR", b"count"), (b"ECHO", b"last")]
    assert connection._exchange(commands) == [1, b"OK", 2, b"last"]
    connection.close()


def test_a_leader_that_is_interrupted_fails_its_followers_and_frees_its_lane():
    batches, go_on = [], threading.Event()

    def exchange(commands):
        batches.append(list(commands))
        go_on.wait()
        if len(commands) > 1:
            raise KeyboardInterrupt
        return list(commands)

    lanes = Lanes(1, exchange)
    with ThreadPoolExecutor(3) as threads:
        first = threads.submit(lanes.send, "a")
        wait_until(lambda: batches)
        leader = threads.submit(lanes.send, "b")
        wait_until(lambda: len(lanes._waiting) == 1)
        follower = threads.submit(lanes.send, "c")
        wait_until(lambda: len(lanes._waiting) == 2)
        go_on.set()
    assert (first.result(), type(leader.exception())) == ("a", KeyboardInterrupt)
    assert isinstance(follower.result(), ConnectionError)
    assert (lanes.send("d"), batches) == ("d", [["a"], ["b", "c"], ["d"]])
