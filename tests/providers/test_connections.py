import gzip
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.providers.replies import SSE, reply
from tests.providers.wire import DIALECTS, HANG_UP, QUESTION, Response, request_of


@pytest.mark.parametrize("provider", DIALECTS)
def test_calls_in_a_row_share_one_connection(wire, provider):
    for stream in (True, False, True):
        wire.ask(provider, reply(provider, stream), stream=stream)
    assert len({request.port for request in wire.requests}) == 1


def test_idle_connection_that_the_server_closes_costs_no_error(wire):
    wire.ask("openai", reply("openai"))
    assert wire.ask("openai", HANG_UP, reply("openai")).message.text == "Done."


def test_threads_get_their_own_replies(wire):
    provider = wire.provider("openai")
    wire.responses.extend(reply("openai", text=f"reply {n}") for n in range(40))
    with ThreadPoolExecutor(4) as pool:
        replies = pool.map(lambda _: provider.complete(request_of(QUESTION), lambda text: None), range(40))
    assert {answer.message.text for answer in replies} == {f"reply {n}" for n in range(40)}


def test_exception_from_on_text_passes_and_leaves_the_pool_usable(wire):
    def cancel(text):
        raise KeyError("cancelled")

    with pytest.raises(KeyError, match="cancelled"):
        wire.ask("openai", reply("openai", text="Dropped."), on_text=cancel)
    assert wire.ask("openai", reply("openai")).message.text == "Done."


def test_compressed_stream_is_read(wire):
    data = gzip.compress(b"".join(reply("openai", text="x" * 200_000).body))
    response = Response([data[:30], data[30:]], SSE, headers={"content-encoding": "gzip"})
    assert wire.ask("openai", response).message.text == "x" * 200_000


FORKING = """
import os, sys
from celeriac.config.models import ModelConfig
from celeriac.messages import Usage
from celeriac_tasks.providers import ModelRequest, create_provider
from celeriac_tasks.providers.pricing import cost_of

model = ModelConfig(provider="openai", name="local", base_url=sys.argv[1])
provider = create_provider(model)
ask = lambda: provider.complete(ModelRequest("", []), lambda text: None)
ask()
if os.fork() == 0:
    ask()
    os._exit(0)
os.wait()
assert cost_of(model, ask().usage) is None
assert not {"genai_prices", "botocore"} & sys.modules.keys()
"""


def test_forked_child_opens_its_own_connection_and_nothing_heavy_is_loaded(wire):
    wire.responses.extend(reply("openai") for _ in range(3))
    subprocess.run([sys.executable, "-c", FORKING, wire.url], check=True)
    parent, child, parent_again = (request.port for request in wire.requests)
    assert parent == parent_again != child
