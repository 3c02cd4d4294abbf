"""What changes when one process reads many streams."""

import json
import resource
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from itertools import islice, repeat

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.compare.processes import REPOSITORY, Child
from celeriac_tasks.providers.wire import framing, gathering, jsonio
from celeriac_tasks.providers.wire.reader import ReplyReader
from celeriac_tasks.providers.wire.waiting_line import WaitingLine
from tests.providers.replies import reply
from tests.providers.wire import DIALECTS


class Clock:
    """Stands in for `time` and for the waiting line."""

    def __init__(self):
        self.now, self.pauses = 1.0, []

    def monotonic(self):
        return self.now

    def wait_until(self, due):
        self.pauses.append(due - self.now)
        self.now = due

    def tokens(self, size, gap):
        while True:
            self.now += gap
            yield b"x" * size


@pytest.fixture
def pauses(monkeypatch):
    def read(count, *, others, size=300, gap=0.02, finish=None):
        reader, clock = ReplyReader("any"), Clock()
        reader.finish = finish
        monkeypatch.setattr(gathering, "time", clock)
        monkeypatch.setattr(gathering, "_line", clock)
        with ExitStack() as streams:
            for _ in range(others):
                other = gathering.gathered(repeat(b"x"), ReplyReader("any"))
                list(islice(streams.enter_context(closing(other)), 9))
            list(
                islice(
                    streams.enter_context(closing(gathering.gathered(clock.tokens(size, gap), reader))), count
                )
            )
        return clock.pauses

    return read


def test_pauses_grow_with_the_number_of_streams_up_to_a_tenth_of_a_second(pauses):
    assert max(pauses(50, others=1000)) == pytest.approx(0.1)
    assert max(pauses(50, others=99)) == pytest.approx(0.05)
    assert pauses(50, others=10) == []


def test_opening_a_quick_reply_a_backlog_and_what_follows_the_finish_are_read_without_pause(pauses):
    assert pauses(7, others=1000, gap=1) == []
    assert pauses(50, others=1000, gap=0.001) == []
    assert pauses(50, others=1000, size=60_000) == []
    assert pauses(50, others=1000, finish="stop") == []


def test_every_thread_in_the_line_is_woken_and_none_much_too_early():
    line = WaitingLine()

    def wait(number):
        due = time.monotonic() + number % 3 / 100
        line.wait_until(due)
        sum(range(20_000))
        return time.monotonic() - due

    with ThreadPoolExecutor(50) as pool:
        assert min(pool.map(wait, range(500), timeout=30)) > -0.006


KILLED = """
from gevent import monkey
monkey.patch_all()
import gevent, time
from celeriac_tasks.providers.wire.waiting_line import WaitingLine

line, now = WaitingLine(), time.monotonic()
first, second, third = (gevent.spawn(line.wait_until, now + seconds) for seconds in (60, 60, 0))
gevent.sleep(0.01)
second.kill()
first.kill()
third.get(timeout=10)
"""


def test_line_moves_on_when_those_in_it_are_interrupted():
    assert subprocess.run([sys.executable, "-c", KILLED]).returncode == 0


@pytest.mark.parametrize("provider", DIALECTS)
def test_text_that_arrives_together_is_shown_together(wire, provider):
    response, shown = reply(provider), []
    response.body = b"".join(response.body)
    wire.ask(provider, response, on_text=shown.append)
    assert list(filter(None, shown)) == ["Done."]


LINES = [b"data: a", b"data:b", b"data: ", b"event: e", b"error: f", b": note", b'{"a":', b"1}", b""]


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(lines=st.lists(st.sampled_from(LINES)), ending=st.sampled_from([b"\n", b"\r\n", b"\r"]))
def test_events_do_not_depend_on_line_endings_or_on_where_reads_end(lines, ending):
    def events(chunks):
        return [frame for frames in framing.server_sent_events(chunks) for frame in frames]

    assert events(bytes([byte]) for byte in ending.join(lines)) == events([b"\n".join(lines)])


@pytest.mark.parametrize(
    "text", ["[18446744073709551617,-9223372036854775809]", '"\\ud83d"', "[NaN,1e999]", '"a\tb"', "\ufeff{}"]
)
def test_json_that_the_quick_parser_would_spoil_or_refuse_is_read_exactly(text):
    assert repr(jsonio.loads(text.encode())) == repr(jsonio.loads(text.removeprefix("\ufeff")))


CROWD = """
import sys
if sys.argv[1] == "gevent":
    from gevent import monkey
    monkey.patch_all()
import json, os, resource, threading
from concurrent.futures import ThreadPoolExecutor
from benchmarks.compare.workloads import Workload, expected_answer
from celeriac.config.models import ModelConfig
from celeriac.messages import Message, ToolSchema
from celeriac_tasks.providers import ModelRequest, create_provider

resource.setrlimit(resource.RLIMIT_NOFILE, (1024, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
provider = create_provider(ModelConfig(provider="openai", name="local", base_url=sys.argv[2]))
prompts = Workload("crowd", jobs=1100, turns=0, calls=0, delay=0.2, tokens=10).prompts(stream=True)
all_open = threading.Event()
opened = set()

def ask(prompt):
    def wait_for_the_others(text):
        opened.add(prompt)
        if len(opened) == len(prompts):
            all_open.set()
        assert all_open.wait(60)

    request = ModelRequest("Go.", [Message("user", prompt)], [ToolSchema("fetch", "", {})])
    return provider.complete(request, wait_for_the_others).message.text == expected_answer(prompt)

with ThreadPoolExecutor(len(prompts)) as pool:
    right = sum(pool.map(ask, prompts))
print(json.dumps({"right": right, "next_file": os.open(os.devnull, os.O_RDONLY)}))
"""


@pytest.mark.parametrize("pool", ["threads", "gevent"])
def test_more_streams_than_the_usual_limit_of_files_leave_room_for_select(pool):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    if 0 <= hard < 4096:
        pytest.skip("the hard limit on open files is too low")
    with Child("model") as model:
        command = [sys.executable, "-c", CROWD, pool, model.receive()]
        outcome = json.loads(subprocess.check_output(command, cwd=REPOSITORY))
    assert outcome["right"] == 1100
    assert outcome["next_file"] < 1024
