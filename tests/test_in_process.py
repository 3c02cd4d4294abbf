"""`in_process`, as a user's tests would use it."""

import asyncio
import io
import json
import os
import pdb
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from celeriac import Agent, AsyncClient, Client, ConfigError, StoreError, ToolContext, tool
from celeriac.store.deployment import DeploymentOps
from celeriac.testing import Call, Failure, ScriptedModel, in_process
from celeriac_tasks import in_process as driver
from tests.support.servers import wait_until

WAIT = 30
STOCK = {"tent": 2}


def stock(item: str) -> int:
    """How many are in stock."""
    return STOCK[item]


@pytest.fixture
def model():
    """Follows `model.script`."""
    script = []
    with ScriptedModel(lambda request: script.pop(0), context_window=100_000) as model:
        model.script = script
        yield model
    assert model.rejected == []


def clerk(model, *script, **settings):
    model.script += script
    return Agent(id="clerk", model=model.config(), **settings)


def ask(client, prompt="Go"):
    return client.submit("clerk", prompt).result(WAIT)


def tool_results(model):
    return [message["content"] for message in model.requests[-1]["messages"] if message["role"] == "tool"]


def waiting_tool(**options):
    """A tool that runs until it is told to stop, and events for its start and its end."""
    started, stopped = threading.Event(), threading.Event()

    @tool(**options)
    def wait(context: ToolContext) -> str:
        """Wait."""
        started.set()
        if context.stop.wait(WAIT):
            stopped.set()
        return "stopped"

    return wait, started, stopped


def project(folder, model, answer):
    folder.mkdir()
    (folder / ".env").write_text(f"SHOP_NAME={answer}\nCELERIAC_REDIS_URL=not-a-url\n")
    (folder / "shop_tools.py").write_text(
        f"import os\ndef name() -> str:\n    'The name.'\n    return '{answer} ' + os.environ['SHOP_NAME']\n"
    )
    agent = {"id": "clerk", "model": model.config(), "tools": ["shop_tools:name"]}
    (folder / "agents.json").write_text(json.dumps({"agents": [agent]}))
    model.script += [Call("name"), "Done."]
    return folder / "agents.json"


def test_monkeypatch_reaches_a_tool(model, monkeypatch):
    with in_process([clerk(model, Call("stock", {"item": "tent"}), "Nine.", tools=[stock])]) as client:
        monkeypatch.setitem(STOCK, "tent", 9)
        run = client.submit("clerk", "Tents?")
        events = [event.type for event in run.events(timeout=WAIT)]
        assert [worker.consuming for worker in client.overview().workers] == [True]

    assert run.result(0).content == "Nine."
    assert tool_results(model) == ["9"]
    assert (events[0], events.count("tool_call"), events[-1]) == ("run_started", 2, "run_finished")


def test_it_needs_no_subprocess_no_celery_and_no_price_list():
    code = """
import sys
from celeriac import Agent
from celeriac.testing import ScriptedModel
assert "celeriac_tasks" not in sys.modules
from celeriac.testing import in_process
started = []
sys.addaudithook(lambda event, args: event in ("subprocess.Popen", "os.fork") and started.append(args))
with ScriptedModel(["Hi."], context_window=9000) as model:
    with in_process(Agent(id="a", model=model.config())) as client:
        print(client.submit("a", "Go").result(30).content, started)
print(sorted({"celery", "kombu", "genai_prices"} & sys.modules.keys()))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "Hi. []\n[]\n"


def test_calls_wait_for_approval(model):
    calls = [Call("stock", {"item": "tent"}), Call("stock", {"item": "tent"})]
    with in_process(clerk(model, calls, "Done.", tools=[tool(stock, requires_approval=True)])) as client:
        run = client.submit("clerk", "Go")
        first, second = wait_until(run.pending_approvals)
        run.steer("Be brief")
        run.approve(first.execution_id)
        run.deny(second.execution_id, "Once is enough")
        assert run.result(WAIT).content == "Done."

    approved, denied = tool_results(model)
    assert approved == "2" and "Once is enough" in denied
    assert model.requests[-1]["messages"][-1]["content"] == "Be brief"


def test_agent_delegates(model):
    call = Call("delegate_to_agent", {"target_agent": "expert", "prompt": "Help"})
    lead = clerk(model, call, "Advice.", "Done.", delegates=["expert"])
    with in_process([lead, Agent(id="expert", model=model.config())]) as client:
        assert ask(client).content == "Done."
    assert tool_results(model) == ["Advice."]


def test_long_history_is_summarized():
    history = [{"role": role, "content": "word " * 400} for role in ("user", "assistant") * 10]
    with ScriptedModel(lambda request: "In short.", context_window=8000) as model:
        agent = Agent(id="clerk", model=model.config(), context={"strategy": "summarize"})
        with in_process(agent) as client:
            assert client.submit("clerk", "Go", session_id="s", history=history).result(WAIT).content
            assert "In short." in client.session("s").summaries()[0]
    assert model.rejected == []


def test_failed_model_call_is_retried_after_its_back_off(model):
    with in_process(clerk(model, Failure(503), "Back.")) as client:
        run = client.submit("clerk", "Go")
        assert run.result(WAIT).content == "Back."
        assert [event.data["delay_ms"] > 0 for event in run.events() if event.type == "retry"] == [True]


def test_tool_times_out(model):
    wait, _, stopped = waiting_tool(timeout=0.1)
    with in_process(clerk(model, Call("wait"), "Done.", tools=[wait])) as client:
        assert ask(client).content == "Done."
        assert stopped.wait(WAIT)
    assert "timed out" in tool_results(model)[0]


def test_run_ends_at_its_deadline(model):
    tools = [tool(stock, requires_approval=True)]
    agent = clerk(model, Call("stock", {"item": "tent"}), tools=tools, limits={"timeout_seconds": 0.3})
    with in_process(agent) as client:
        assert "Ran out of time" in ask(client).error


def test_cancel_stops_a_running_tool(model):
    wait, started, stopped = waiting_tool()
    with in_process(clerk(model, Call("wait"), tools=[wait])) as client:
        run = client.submit("clerk", "Go")
        assert started.wait(WAIT) and run.cancel()
        assert stopped.wait(WAIT)
        assert run.result(0).status == "cancelled"


@pytest.mark.parametrize("cancel", [False, True])
def test_hooks_have_every_event_once_the_block_has_ended(model, cancel):
    seen, tools = [], [tool(stock, requires_approval=cancel)]
    agent = clerk(model, Call("stock", {"item": "tent"}), "Two.", tools=tools, hooks=[seen.append])
    with in_process(agent) as client:
        run = client.submit("clerk", "Go")
        if cancel:
            wait_until(run.pending_approvals)
            run.cancel()
        run.result(WAIT)
    assert seen == list(run.events())


def test_tools_run_at_once_whatever_their_queue_and_kind(model):
    together = threading.Barrier(3, timeout=WAIT)

    def meet() -> int:
        """Wait for the others."""
        return together.wait()

    async def later() -> int:
        """Wait for the others."""
        return await asyncio.to_thread(together.wait)

    tools = [meet, tool(meet, name="render", queue="gpu"), later]
    calls = [Call("meet"), Call("render"), Call("later")]
    with in_process(clerk(model, calls, "Done.", tools=tools, limits={"max_parallel_tools": 3})) as client:
        ask(client)
    assert sorted(tool_results(model)) == ["0", "1", "2"]


def test_tool_keeps_its_step_through_a_pause_of_an_hour(model, monkeypatch):
    swept, sweep, now = threading.Semaphore(0), DeploymentOps.sweep, time.time

    def counted_sweep(*args):
        reply = yield from sweep(*args)
        swept.release()
        return reply

    def pause() -> str:
        """Pause."""
        monkeypatch.setattr(DeploymentOps, "renew", lambda *args: (yield 0) or [])
        monkeypatch.setattr(time, "time", lambda: now() + 3600)
        monkeypatch.setattr(DeploymentOps, "sweep", counted_sweep)
        return "back" if swept.acquire(timeout=WAIT) and swept.acquire(timeout=WAIT) else "no sweep"

    monkeypatch.setenv("CELERIAC_LEASE_SECONDS", "1")
    with in_process(clerk(model, Call("pause"), "Done.", tools=[pause])) as client:
        ask(client)
    assert tool_results(model) == ["back"]


def test_time_at_a_breakpoint_does_not_count_against_the_time_out(model):
    @tool(timeout=0.5)
    def debugged() -> str:
        """Stop at a breakpoint."""
        typed = io.StringIO("!time.sleep(1)\ncontinue\n")
        pdb.Pdb(stdin=typed, stdout=io.StringIO(), nosigint=True, readrc=False).set_trace()
        return "back"

    with in_process(clerk(model, Call("debugged"), "Done.", tools=[debugged])) as client:
        ask(client)
    assert tool_results(model) == ["back"]


def test_clients_made_inside_reach_the_same_store_and_no_server(model, monkeypatch):
    async def application():
        async with AsyncClient() as client:
            run = await client.submit("clerk", "Go")
            return [event async for event in run.events(timeout=WAIT)][-1].data["content"]

    with socket.create_server(("127.0.0.1", 0)) as trap:
        url = f"redis://127.0.0.1:{trap.getsockname()[1]}"
        for name, value in {"REDIS_URL": url, "BROKER_URL": url, "NAMESPACE": "not valid!"}.items():
            monkeypatch.setenv(f"CELERIAC_{name}", value)
        with in_process(clerk(model, "One.", "Two.")) as client, ThreadPoolExecutor() as threads:
            assert threads.submit(lambda: ask(Client())).result().content == "One."
            assert asyncio.run(application()) == "Two."
            assert len(client.runs()) == 2
        trap.setblocking(False)
        with pytest.raises(BlockingIOError):
            trap.accept()
    with pytest.raises(ConfigError, match="CELERIAC_NAMESPACE"):
        Client()


def test_two_at_once_keep_apart_even_in_their_tools(model):
    def count() -> int:
        """How many runs there are."""
        return len(Client().runs())

    agent = clerk(model, Call("count"), "Done.", tools=[count])
    with in_process(agent) as outer:
        with in_process(agent) as inner:
            ask(outer)
            assert inner.runs() == Client().runs() == []
        assert len(Client().runs()) == 1
    assert tool_results(model) == ["1"]


def test_one_after_another_leave_nothing_behind(model, tmp_path):
    def state():
        threads = {t for t in threading.enumerate() if "process_request" not in t.name}  # The model's.
        return dict(os.environ), list(sys.path), threads

    environment, path, threads = state()
    for name in ("north", "south"):
        with in_process(project(tmp_path / name, model, name)) as client:
            assert client.runs() == []
            ask(client)
        assert tool_results(model) == [f"{name} {name}"]
        assert state()[:2] == (environment, path)
        assert state()[2] <= threads


def test_connections_to_the_model_and_mcp_servers_end_with_the_block(model, tmp_path):
    def to_model():
        ports = [each.raddr.port for each in psutil.Process().net_connections() if each.raddr]
        return [port for port in ports if f":{port}/" in model.base_url]

    def servers():
        return [child for child in psutil.Process().children() if str(script) in child.cmdline()]

    script = tmp_path / "server.py"
    script.write_text(
        "from mcp.server import MCPServer\nserver = MCPServer('s')\n"
        "@server.tool()\ndef ping() -> str:\n    return 'pong'\nserver.run()\n"
    )
    server = {"name": "s", "command": sys.executable, "args": [str(script)]}
    with in_process(clerk(model, Call("ping"), "Done.", mcp_servers=[server])) as client:
        ask(client)
        assert to_model() and servers()

    assert tool_results(model) == ["pong"]
    assert to_model() == servers() == []


def test_block_that_ends_first_leaves_the_other_its_environment(model, tmp_path):
    path = project(tmp_path / "north", model, "north")
    first = in_process(path)
    first.__enter__()
    with in_process(str(path)) as client:
        first.__exit__(None, None, None)
        ask(client)
    assert tool_results(model) == ["north north"]
    assert "SHOP_NAME" not in os.environ and str(path.parent) not in sys.path


def test_agents_are_found_by_module_and_attribute(model, monkeypatch):
    monkeypatch.setattr(sys.modules["tests.support.servers"], "AGENTS", [clerk(model, "Hi.")], raising=False)
    with in_process("tests.support.servers:AGENTS") as client:
        assert ask(client).content == "Hi."


def test_agents_that_do_not_load_leave_nothing_behind(model, tmp_path):
    path = project(tmp_path / "north", model, "north")
    path.with_name("shop_tools.py").write_text("import no_such_module")
    with pytest.raises(ConfigError, match="no_such_module"), in_process(path):
        pass
    assert "SHOP_NAME" not in os.environ and str(path.parent) not in sys.path


def test_leaving_stops_one_tool_and_abandons_another(model, monkeypatch):
    monkeypatch.setattr(driver, "_SECONDS_TO_STOP", 0.2)
    wait, started, stopped = waiting_tool()
    hanging, release, returned = threading.Event(), threading.Event(), threading.Event()

    def hang() -> None:
        """Take no notice of a stop."""
        hanging.set()
        release.wait(WAIT)
        returned.set()

    calls = [Call("wait"), Call("hang")]
    with in_process(clerk(model, calls, tools=[wait, hang], limits={"max_parallel_tools": 2})) as client:
        run = client.submit("clerk", "Go")
        assert started.wait(WAIT) and hanging.wait(WAIT)

    assert stopped.wait(WAIT) and not returned.is_set()
    release.set()
    with pytest.raises(StoreError, match="block has ended"):
        run.result()


def test_work_that_is_asked_for_after_the_block_is_refused(model):
    with in_process(clerk(model, Failure(400))) as client:
        run = client.submit("clerk", "Go")
        assert run.result(WAIT).status == "failed"

    for ask in (lambda: client.submit("clerk", "Go"), run.retry, lambda: run.resolve("call", "Yes")):
        with pytest.raises(StoreError, match="block has ended"):
            ask()
    assert [(info.id, info.status) for info in client.runs()] == [(run.id, "failed")]


@pytest.mark.parametrize(
    ("owner", "name"),
    [(driver, "execute"), (DeploymentOps, "pop_messages"), (DeploymentOps, "sweep")],
    ids=["step", "consumer", "chores"],
)
def test_failure_of_the_worker_ends_a_wait_and_is_raised_on_leaving(model, monkeypatch, owner, name):
    def broken_op(*args):
        yield 0
        raise RuntimeError("Out of order")

    def broken(*args):
        raise RuntimeError("Out of order")

    agent = clerk(model, Call("stock", {"item": "tent"}), tools=[tool(stock, requires_approval=True)])
    monkeypatch.setattr(owner, name, broken if owner is driver else broken_op)
    with (
        pytest.raises(StoreError, match="Out of order") as left,
        in_process(agent) as client,
        pytest.raises(StoreError) as waited,
    ):
        ask(client)
    assert waited.value.__cause__ is left.value.__cause__ is not None


@pytest.mark.parametrize("missing", ["fakeredis", "lupa"])
def test_missing_extra_is_named(model, monkeypatch, missing):
    monkeypatch.setitem(sys.modules, missing, None)
    monkeypatch.delitem(sys.modules, "celeriac.testing.memory", raising=False)
    with pytest.raises(ConfigError, match=r"pip install '\.\[testing\]'"), in_process(clerk(model)):
        pass
