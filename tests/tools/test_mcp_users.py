"""Each run reaches an HTTP MCP server with its own headers."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from celeriac import Agent, ConfigError, ToolContext
from celeriac._support.redaction import redact
from celeriac.config.models import McpServer
from celeriac.testing import Call
from celeriac_tasks.mcp import hub
from celeriac_tasks.mcp.tools import close_connections, offer_of
from tests.support.lab import tool_results
from tests.support.servers import wait_until
from tests.tools.plain_mcp_server import PlainServer, Refusal, listed, text

HEADERS = {"Authorization": "Bearer {{deps.token}}"}
NAMES = {"Bearer ann-s3cret": "ann", "Bearer bob-s3cret": "bob"}


@pytest.fixture(scope="module")
def running():
    with PlainServer() as server:
        yield server


@pytest.fixture
def server(running):
    running.reset()
    yield running
    close_connections()


@pytest.fixture(scope="module")
def lab(make_module_lab, running):
    crm = {"url": running.url, "headers": HEADERS, "idempotent": ["for_ann"], "requires_approval": ["refund"]}
    lab = make_module_lab([{"id": "clerk", "instructions": "Be brief.", "mcp_servers": {"crm": crm}}])
    lab.start_workers("all", concurrency=4)
    return lab


def all_that_was_shown(lab, run):
    logs = [path.read_text() for path in lab.folder.rglob("*.log")]
    assert logs
    events = [event.data for event in run.events(follow=False)]
    return json.dumps([logs, events, lab.requests, run.result(1).error])


def ask(server, token, headers=HEADERS):
    deps = {"token": token}
    (tool,) = offer_of(McpServer(name="crm", url=server.url, headers=headers), deps).tools
    return tool.bind({}, ToolContext("a", "s", "r", "e", 1, deps=deps))()


def test_runs_of_two_users_share_no_session_and_no_list_of_tools(lab, server):
    server.instructions = "Ask before you delete."
    server.list_tools = lambda user, cursor: {"tools": [listed(f"for_{NAMES[user]}")]}
    server.call_tool = lambda user, name: {"content": [text(f"{NAMES[user]} called {name}")]}

    def model(request):
        if results := tool_results(request):
            return results[0]
        (name,) = [
            t["function"]["name"] for t in request["tools"] if t["function"]["name"].startswith("for_")
        ]
        return Call(name, {})

    lab.script(model)
    users = ["ann", "bob"] * 3
    runs = [lab.client.submit("clerk", "Go", deps={"token": f"{user}-s3cret"}) for user in users]
    assert [run.result(60).content for run in runs] == [f"{user} called for_{user}" for user in users]
    assert all(sender == opener for _, sender, opener in server.requests)
    assert sorted(user for method, user, _ in server.requests if method == "tools/list") == list(NAMES)
    system = lab.requests[0]["messages"][0]["content"]
    assert system == "Be brief.\n\nFrom the MCP server 'crm':\nAsk before you delete."
    assert "s3cret" not in all_that_was_shown(lab, runs[0])


def test_nobody_is_asked_to_approve_arguments_that_break_the_servers_schema(lab, server):
    schema = {"properties": {"cents": {"type": "integer"}}, "required": ["cents"]}
    server.list_tools = lambda user, cursor: {"tools": [listed("refund", inputSchema=schema)]}
    lab.script(Call("refund", {"cents": "many"}), Call("refund", {"cents": 5}), "Done.")
    run = lab.client.submit("clerk", "Go", deps={"token": "cay-s3cret"})
    [approval] = wait_until(run.pending_approvals)
    assert approval.args == {"cents": 5}
    run.approve(approval.execution_id)

    assert run.result(60).content == "Done."
    refusal, result = tool_results(lab.requests[-1])
    assert "cents: 'many' is not of type 'integer'" in refusal and result == "done"
    assert [method for method, _, _ in server.requests].count("tools/call") == 1


def test_a_token_that_the_server_quotes_in_an_error_is_masked(lab, server):
    def refuse(user, name):
        raise Refusal(f"{user} has expired")

    server.call_tool = refuse
    lab.script(Call("ask", {}), "Sorry.")
    run, _ = lab.run("clerk", deps={"token": "old-s3cret"})
    assert "*** has expired" in tool_results(lab.requests[1])[0]
    assert "s3cret" not in all_that_was_shown(lab, run)


@pytest.mark.parametrize(
    ("deps", "cause"),
    [
        (None, "is missing"),
        ({"token": "s3cret\r\nX-Other: 1"}, "one line of ASCII"),
        ({"token": "s3creté"}, "one line of ASCII"),
        ({"token": ["s3cret"]}, "text or a whole number"),
        ({"token": None}, "text or a whole number"),
        ({"token": " "}, "is empty"),
        ({"token": "s3cret" * 9999}, "is longer than"),
    ],
)
def test_a_run_without_a_usable_value_fails_before_any_request(lab, server, deps, cause):
    lab.script("Unused.")
    run, result = lab.run("clerk", deps=deps)
    assert result.status == "failed" and not server.requests
    assert "'crm': the header Authorization needs the run's deps['token']" in result.error
    assert cause in result.error and "s3cret" not in all_that_was_shown(lab, run)


def test_values_go_in_as_they_are_and_are_not_kept_as_secrets(server):
    for token in (17, r"a\1{{deps.token}}-token"):
        ask(server, token, {"Authorization": "{{ deps.token }}/{{deps.token}}"})
        assert server.requests[-1][1] == f"{token}/{token}"
        assert redact(str(token)) == str(token)


def test_idle_connections_are_bounded_and_closed_but_a_busy_one_is_left_alone(server, monkeypatch):
    monkeypatch.setattr(hub, "MAX_IDLE_CONNECTIONS", 2)
    started, finish = threading.Event(), threading.Event()

    def call_tool(user, name):
        if user == "Bearer slow":
            started.set()
            finish.wait(60)
        return {"content": [text("done")]}

    server.call_tool = call_tool
    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(ask, server, "slow")
        assert started.wait(60)
        for user in "abcd":
            ask(server, user)
        wait_until(lambda: sorted(server.open_sessions.values()) == ["Bearer c", "Bearer d", "Bearer slow"])
        monkeypatch.setattr(hub, "IDLE_SECONDS", 0.05)
        finish.set()
    assert slow.result() == ask(server, "d") == "done"
    wait_until(lambda: not server.open_sessions)
    assert ask(server, "a") == "done"


@pytest.mark.parametrize(
    "settings",
    [
        {"url": "http://127.0.0.1/{{deps.tenant}}"},
        {"url": "{{deps.url}}"},
        {"command": "{{deps.program}}"},
        {"command": "x", "args": ["--user={{ deps.user }}"]},
        {"command": "x", "env": {"TOKEN": "{{deps.token}}"}},
        {"command": "x", "env": {"{{deps.name}}": "1"}},
        {"command": "x", "cwd": "{{deps.home}}"},
        {"command": "x", "tools": ["{{deps.tool}}"]},
        {"command": "x", "prefix": "{{deps.user}}"},
    ],
)
def test_deps_are_refused_anywhere_but_in_headers(settings):
    with pytest.raises(ConfigError, match=rf"{list(settings)[-1]} .*only in the values of an HTTP server's"):
        Agent(id="a", model="openai:gpt-4o", mcp_servers={"crm": settings})


def test_deps_are_refused_in_a_models_headers():
    with pytest.raises(ConfigError, match=r"headers .*only in the headers of an MCP server"):
        Agent(id="a", model={"provider": "openai", "name": "gpt-4o", "headers": HEADERS})


@pytest.mark.parametrize("header", [{"X": "{{deps.a}"}, {"X": "{{deps.}}"}, {"{{deps.a}}": "1"}])
def test_a_header_with_a_faulty_placeholder_is_refused(header):
    with pytest.raises(ConfigError, match=r"unfinished placeholder|not a valid header name"):
        Agent(
            id="a",
            model="openai:gpt-4o",
            mcp_servers={"crm": {"url": "http://127.0.0.1/", "headers": header}},
        )
