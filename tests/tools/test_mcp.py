"""Against a real server from the MCP SDK, over both transports."""

import contextlib
import os
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from celeriac import Agent, Attachment
from celeriac.config.models import McpServer
from celeriac.errors import ConfigError
from celeriac.testing import Call
from celeriac.tools import TOOL_NAME, ToolContext, ToolError
from celeriac.tools.rendering import Output
from celeriac_tasks.mcp import tools as module
from celeriac_tasks.mcp.tools import McpUnavailableError, close_connections, offer_of
from celeriac_tasks.runtime.agents import check_agent
from tests.support.lab import events_of, tool_results
from tests.support.servers import wait_until

SCRIPT = str(Path(__file__).with_name("mcp_server.py"))
STDIO = McpServer(name="local", command=sys.executable, args=(SCRIPT,), env={"GIVEN": "yes"})
PNG = b"\x89PNG\r\n\x1a\n and a picture"
KEY = {"Authorization": "Bearer let-me-in"}


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def tools_of(server, **changes):
    return {found.name: found for found in offer_of(server.model_copy(update=changes), {}).tools}


def call(found, stop=None, **arguments):
    return found.bind(arguments, ToolContext("a", "s", "r", "e", 1, stop or threading.Event()))()


class HttpServer:
    def __init__(self):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.config = McpServer(name="remote", url=f"http://127.0.0.1:{self.port}/mcp", headers=KEY)

    def start(self):
        self.process = subprocess.Popen([sys.executable, SCRIPT, str(self.port)])
        wait_until(self._listens)

    def stop(self):
        self.process.kill()
        self.process.wait()

    def _listens(self):
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True


@pytest.fixture(scope="module", autouse=True)
def http():
    server = HttpServer()
    server.start()
    yield server
    close_connections()
    server.stop()


@pytest.fixture(params=["stdio", "http", "http-sessions"])
def tools(request, http):
    if request.param == "stdio":
        return tools_of(STDIO)
    return tools_of(http.config, headers=KEY | {"X-Era": request.param.removeprefix("http-")})


def test_tools_are_listed_and_called(tools):
    assert tools["add"].schema.description == "Add two numbers."
    assert tools["add"].schema.parameters["required"] == ["a", "b"]
    assert call(tools["add"], a=1, b=2) == "3"
    assert call(tools["repeat"], text="é", times=2_000_000) == "é" * 2_000_000


def test_errors_and_invalid_arguments_are_tool_errors_and_the_connection_lasts(tools):
    before = call(tools["pid"])
    with pytest.raises(ToolError, match="out of stock"):
        call(tools["refuse"])
    with pytest.raises(ToolError, match="integer"):
        call(tools["add"], a="one", b=2)
    with pytest.raises(ToolError, match="Unicode"):
        call(tools["repeat"], text="\ud800", times=1)
    assert call(tools["pid"]) == before


def test_a_waiting_call_holds_up_no_other_and_cancelling_it_reaches_the_server(tools, tmp_path):
    log, stop = tmp_path / "log", threading.Event()
    with ThreadPoolExecutor(8) as pool:
        waiting = pool.submit(call, tools["wait"], stop, log=str(log))
        wait_until(log.exists)
        sums = list(pool.map(lambda n: call(tools["add"], a=n, b=1), range(16)))
        stop.set()
    assert sums == [str(n + 1) for n in range(16)]
    assert isinstance(waiting.exception(), ToolError)
    wait_until(lambda: log.read_text() == "stopped")


def test_settings_choose_name_and_mark_the_tools_over_one_connection():
    chosen = tools_of(
        STDIO, tools=("pid", "add"), prefix="my_", timeout=5, idempotent=True, requires_approval=("add",)
    )
    assert [(t.name, t.timeout, t.idempotent, t.requires_approval) for t in chosen.values()] == [
        ("my_add", 5, True, True),
        ("my_pid", 5, True, False),
    ]
    assert call(chosen["my_pid"]) == call(tools_of(STDIO)["pid"])
    with pytest.raises(ConfigError, match=r"no tool 'ad'.*It has: add"):
        tools_of(STDIO, requires_approval=("ad",))


def test_a_name_that_providers_refuse_is_mapped_and_an_image_is_attached():
    (draw,) = tools_of(STDIO, tools=("chart.draw",)).values()
    assert TOOL_NAME.fullmatch(draw.name) and draw.name.startswith("chart_draw")
    assert call(draw) == Output("", (Attachment(PNG, "image/png"),))


def test_a_stdio_server_gets_its_own_variables_and_not_the_workers():
    variable = tools_of(STDIO)["variable"]
    assert "PYTEST_CURRENT_TEST" in os.environ
    assert (call(variable, name="GIVEN"), call(variable, name="PYTEST_CURRENT_TEST")) == ("yes", "unset")


def test_an_http_server_is_unavailable_while_down_and_works_again_after_a_restart(http, tmp_path):
    stateless = tools_of(http.config)["add"]
    with_session = tools_of(http.config, headers=KEY | {"X-Era": "sessions"})["add"]
    with ThreadPoolExecutor(1) as pool:
        cut_off = pool.submit(call, tools_of(http.config)["wait"], log=str(tmp_path / "log"))
        wait_until((tmp_path / "log").exists)
        http.stop()
    assert "outcome is unknown" in str(cut_off.exception())
    with pytest.raises(McpUnavailableError, match="'remote' cannot be reached"):
        call(stateless, a=1, b=1)
    with pytest.raises(McpUnavailableError):
        offer_of(http.config, {})
    http.start()
    assert call(stateless, a=1, b=1) == call(with_session, a=1, b=1) == "2"


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_worker_gets_its_own_server_which_goes_with_its_children_on_a_kill(tmp_path):
    tools, log = tools_of(STDIO), tmp_path / "log"
    own = int(call(tools["pid"]))
    if not (worker := os.fork()):
        try:
            call(tools["hang"], log=str(log))
        finally:
            os._exit(1)
    try:
        wait_until(lambda: log.exists() and log.read_text())
    finally:
        psutil.Process(worker).kill()
        os.waitpid(worker, 0)
    pids = [int(pid) for pid in log.read_text().split()]
    assert own not in pids
    wait_until(lambda: all(map(is_gone, pids)))
    assert int(call(tools["pid"])) == own


def test_a_dead_server_is_started_again_but_only_an_idempotent_call_is_repeated(tmp_path):
    assert call(tools_of(STDIO, idempotent=True)["die_once"], log=str(tmp_path / "safe")) == "survived"

    tools, log = tools_of(STDIO), tmp_path / "unsafe"
    idle = psutil.Process(int(call(tools["pid"])))
    guard = idle.ppid()
    idle.kill()
    wait_until(lambda: is_gone(guard))
    with pytest.raises(ToolError, match="outcome is unknown"):
        call(tools["die_once"], log=str(log))
    assert log.read_text() == "ran\n"


def test_a_server_that_does_not_start_is_unavailable_and_says_why():
    with pytest.raises(McpUnavailableError, match="no database"):
        tools_of(STDIO, args=("-c", "raise SystemExit('no database')"))
    with pytest.raises(McpUnavailableError, match=r"no answer in 0\.2 seconds"):
        tools_of(STDIO, args=("-c", "import sys; sys.stdin.read()"), connect_timeout=0.2)


def test_faults_that_waiting_cannot_mend_are_config_errors(http, monkeypatch):
    with pytest.raises(ConfigError, match="not found; its arguments go in `args`"):
        tools_of(STDIO, command="python server.py")
    with pytest.raises(ConfigError, match="HTTP 401"):
        tools_of(http.config, headers={})
    monkeypatch.setattr(module, "find_spec", lambda name: None)
    with pytest.raises(ConfigError, match=r"pip install '\.\[mcp\]'"):
        offer_of(STDIO, {})


def test_a_check_warns_that_the_sdk_is_missing(monkeypatch, caplog):
    agent = Agent(id="a", model="gpt-4o", mcp_servers={"parcels": {"command": "python"}})
    check_agent(agent)
    assert "MCP SDK" not in caplog.text
    monkeypatch.setattr(module, "find_spec", lambda name: None)
    check_agent(agent)
    assert "Agent a: MCP server 'parcels' needs the MCP SDK" in caplog.text


def test_a_run_on_a_real_worker_waits_for_a_late_server_and_uses_both_transports(make_lab, http):
    late = ["-c", 'test -e ready.gate && exec "$0" "$1"', sys.executable, SCRIPT]
    servers = {
        "local": {"command": "sh", "args": late, "tools": ["pid", "refuse"]},
        "remote": {"url": http.config.url, "headers": KEY, "tools": ["add"], "prefix": "remote_"},
    }
    lab = make_lab([{"id": "user", "mcp_servers": servers}], "all")
    lab.script([Call("pid", {}), Call("refuse", {}), Call("remote_add", {"a": 1, "b": 2})], "Done.")
    run = lab.client.submit("user", "Go")
    wait_until(lambda: events_of(run, "retry"))
    assert "'local' cannot be reached" in events_of(run, "retry")[0]["reason"]

    lab.open_gate("ready")
    assert run.result(60).content == "Done."
    pid, refusal, total = tool_results(lab.requests[1])
    assert "out of stock" in refusal and total == "3"
    assert not is_gone(int(pid))
    lab.kill_workers()
    wait_until(lambda: is_gone(int(pid)))
