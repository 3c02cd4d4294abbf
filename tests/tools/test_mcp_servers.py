"""Servers that bend the protocol, and settings that were written for other programs."""

import base64

import pytest

from celeriac import Agent, Attachment, ConfigError, ToolContext
from celeriac.config.models import McpServer
from celeriac.tools.rendering import Output
from celeriac_tasks.mcp.tools import close_connections, offer_of
from celeriac_tasks.runtime.agents import LoadedAgent
from tests.tools.plain_mcp_server import PlainServer, Refusal, listed, text


@pytest.fixture
def server():
    with PlainServer() as server:
        yield server
        close_connections()


def tools_of(server):
    return offer_of(McpServer(name="plain", url=server.url), {}).tools


def agent(servers, **more):
    return Agent(id="a", model="openai:gpt-4o", mcp_servers=servers, **more)


def test_a_schema_that_does_not_say_object_costs_no_tool(server):
    schemas = [{}, None, {"properties": None, "required": None}, {"type": ["object", "null"]}]
    tools = [listed(f"t{n}", inputSchema=schema, outputSchema={}) for n, schema in enumerate(schemas)]
    server.list_tools = lambda user, cursor: {"tools": [*tools, {"name": "bare"}]}
    found = tools_of(server)
    assert [tool.parameters for tool in found] == [{"type": "object", "properties": {}}] * 5
    assert [tool() for tool in found] == ["done"] * 5


@pytest.mark.parametrize(
    "pages",
    [
        {None: ("a", ""), "": ("b", None)},
        {None: ("a", "2"), "2": ("b", ""), "": ("a", "2")},
        {None: ("ab", ""), "": ("ab", "")},
        {None: ("a", "2"), "2": ("b", "")},
    ],
    ids=["leads on", "starts over", "repeats", "is refused"],
)
def test_every_tool_is_found_whatever_an_empty_cursor_means(server, pages):
    def list_tools(user, cursor):
        if cursor not in pages:
            raise Refusal("invalid cursor")
        names, following = pages[cursor]
        return {"tools": [listed(name) for name in names], "nextCursor": following}

    server.list_tools = list_tools
    assert [tool.name for tool in tools_of(server)] == ["a", "b"]


@pytest.mark.parametrize(
    ("texts", "structured", "expected"),
    [
        (["Found 1."], {"ids": [7]}, 'Found 1.\n{"ids":[7]}'),
        ([], {"ids": [7]}, '{"ids":[7]}'),
        (['{ "ids": [7] }'], {"ids": [7]}, '{ "ids": [7] }'),
        (["Hi"], {"result": "Hi"}, "Hi"),
        (["1", "b"], {"result": [1, "b"]}, "1\nb"),
    ],
)
def test_structured_content_arrives_once(server, texts, structured, expected):
    server.call_tool = lambda user, name: {"content": [*map(text, texts)], "structuredContent": structured}
    assert tools_of(server)[0]() == expected


def test_images_and_pdfs_are_attached_as_what_their_bytes_are_and_other_data_is_noted(server):
    def encoded(data):
        return base64.b64encode(data).decode()

    jpeg, pdf = b"\xff\xd8\xff\xe0 a photo", b"%PDF-1.7 a report"
    content = [
        text("Here."),
        {"type": "image", "data": encoded(jpeg), "mimeType": "image/png"},
        {"type": "resource", "resource": {"uri": "file:///q/report.pdf", "blob": encoded(pdf)}},
        {"type": "audio", "data": encoded(bytes(5000)), "mimeType": "audio/wav"},
    ]
    server.call_tool = lambda user, name: {"content": content}
    output = tools_of(server)[0]()
    assert isinstance(output, Output) and output.text.startswith(
        "Here.\n[audio audio/wav left out: 5,000 bytes"
    )
    assert output.attachments == (
        Attachment(jpeg, "image/jpeg"),
        Attachment(pdf, "application/pdf", "report.pdf"),
    )


@pytest.mark.parametrize(
    ("rule", "requires_approval"),
    [
        ({"pattern": r"^\p{L}+$"}, True),
        ({"$ref": "#/$defs/missing"}, True),
        ({"type": "text"}, True),
        ({"type": "integer"}, False),
    ],
)
def test_the_server_judges_arguments_unless_a_person_is_asked_and_the_schema_is_readable(
    server, rule, requires_approval
):
    server.list_tools = lambda user, cursor: {
        "tools": [listed("ask", inputSchema={"properties": {"q": rule}})]
    }
    [tool] = offer_of(McpServer(name="plain", url=server.url, requires_approval=requires_approval), {}).tools
    assert tool.bind({"q": "5"}, ToolContext("a", "s", "r", "e", 1))() == "done"


def test_a_disabled_server_is_left_out_whatever_else_it_says():
    servers = {
        "off": {"type": "sse", "url": "http://127.0.0.1/", "disabled": True, "autoApprove": []},
        "on": {"command": "x", "disabled": False},
    }
    assert [server.name for server in agent(servers).mcp_servers] == ["on"]
    assert agent([McpServer(name="off", command="x", disabled=True)]).mcp_servers == ()
    with pytest.raises(ConfigError, match=r"disabled .*true or false"):
        agent({"on": {"command": "x", "disabled": "maybe"}})


@pytest.mark.parametrize("key", ["autoApprove", "alwaysAllow"])
def test_another_programs_approval_list_is_refused_with_what_holds_here(key):
    with pytest.raises(ConfigError, match=f"{key} is another program's setting: remove it"):
        agent({"on": {"command": "x", key: []}})


def test_a_clash_of_names_points_to_both_owners_and_to_prefix(server):
    def ask(): ...

    def toolkit(servers, **more):
        return LoadedAgent(agent(servers, **more), {}, None).toolkit({})

    at = {"url": server.url}
    with pytest.raises(ConfigError, match=r"'ask'.*server 'one'.*server 'two'.*`prefix`"):
        toolkit({"one": at, "two": at})
    with pytest.raises(ConfigError, match=r"'ask'.*the agent.*server 'one'.*`prefix`"):
        toolkit({"one": at}, tools=[ask])
    assert {"ask", "two_ask"} <= toolkit({"one": at, "two": at | {"prefix": "two_"}}).tools.keys()
