"""What changes when one process reads many streams."""

import json
import resource
import subprocess
import sys
from contextlib import ExitStack, closing
from itertools import islice, repeat

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.compare.processes import REPOSITORY, Child
from celeriac_tasks.providers.wire import framing, gathering, jsonio
from celeriac_tasks.providers.wire.reader import ReplyReader
from tests.providers.replies import reply
from tests.providers.wire import DIALECTS


class Clock:
    """Stands in for `time`. A token takes 20 ms to come, unless the reader has slept through that."""

    def __init__(self):
        self.now, self.pauses = 1.0, []

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.pauses.append(seconds)
        self.now += seconds

    def tokens(self, size):
        while True:
            self.now += 0.02
            yield b"x" * size


@pytest.fixture
def pauses(monkeypatch):
    def read(count, *, others, size=300, finish=None):
        reader, clock = ReplyReader("any"), Clock()
        reader.finish = finish
        monkeypatch.setattr(gathering, "time", clock)
        with ExitStack() as streams:
            for _ in range(others):
                other = gathering.gathered(repeat(b"x"), ReplyReader("any"))
                list(islice(streams.enter_context(closing(other)), 9))
            list(
                islice(streams.enter_context(closing(gathering.gathered(clock.tokens(size), reader))), count)
            )
        return clock.pauses

    return read


def test_pauses_grow_with_a_streams_age_and_the_number_of_streams_up_to_a_tenth_of_a_second(pauses):
    busy = pauses(50, others=1000)
    assert busy[0] < 0.01 and max(busy) == pytest.approx(0.1) == busy[-1]
    assert max(pauses(50, others=99)) == pytest.approx(0.05)
    assert pauses(50, others=10) == []


def test_opening_a_backlog_and_what_follows_the_finish_are_read_without_pause(pauses):
    assert pauses(9, others=1000) == []
    assert pauses(50, others=1000, size=60_000) == []
    assert pauses(50, others=1000, finish="stop") == []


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
