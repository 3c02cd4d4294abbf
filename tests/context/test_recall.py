import json

import pytest

from celeriac.messages import Message
from celeriac.tools import ToolError
from celeriac_tasks.context import ledger
from celeriac_tasks.context.identifiers import identifiers
from celeriac_tasks.context.recall import recall_tools
from tests.context.driver import COUNTER, Session, make_agent, text_of, words

VALUES = [
    "src/billing/invoice.py",
    "/var/log/nginx/error.log",
    "../lib/Makefile",
    "C:\\Users\\sam\\notes.txt",
    "README.md",
    "https://example.com/a/b?q=1&r=two#part",
    "https://example.org/wiki/Celery_(software)",
    "s3://bucket/key",
    "0b9f1c2e-7d4a-4c1b-9e55-3f6a8d2c1b70",
    "9fceb02d0ae598e95dc970b74767f19372d61af8",
    "e4defc2",
    "deadbeef",
    "PROJ-1234",
    "#4711",
    "ENOENT",
    "user_8841",
    "sam.lee+x@example.com",
    "192.0.2.7:8080",
    "2001:db8::1",
    "v2.14.0",
    "2031-05-20T10:00:00Z",
    "May 20th, 2031",
    "12 Harbour View Road",
    "+44 20 7946 0958",
    "arn:aws:iam::123456789012:role/deploy",
]


@pytest.mark.parametrize(
    ("settings", "offered"),
    [
        ({}, True),
        ({"recall": False}, False),
        ({"tools": False}, False),
        ({"tools": False, "recall": True}, True),
        ({"tools": False, "agent": {"delegates": ["b"]}}, True),
        ({"strategy": "none"}, False),
        ({"strategy": "none", "agent": {"max_tool_output_chars": 900}}, True),
        ({"strategy": "none", "agent": {"compress_tool_results": {"min_chars": 9}}}, True),
    ],
)
def test_recall_is_offered_where_something_can_be_shortened(settings, offered):
    names = [tool.name for tool in recall_tools(make_agent(**settings), None)]
    assert names == (["get_tool_response", "search_history"] if offered else [])


def test_a_cap_on_one_tool_is_reason_enough_for_recall():
    assert recall_tools(make_agent(strategy="none"), None, capped=True)


def test_pages_fit_the_window_and_the_cap():
    session = Session(window=2000, agent={"max_tool_output_chars": 1000})
    text = "0123456789" * 300 + "汉" * 3000
    whole, empty = session.reply(results=[text, ""])
    assert session.read_back(whole) == text and session.read_back(empty) == ""
    assert len(session.call("get_tool_response", executionId=whole, limit=10**9)) <= 1000
    assert COUNTER.count_string(session.call("get_tool_response", execution_id=whole, offset=3000)) < 520
    page = session.call("get_tool_response", execution_id=whole, offset=3, limit=4)
    assert page == "3456\n[5993 more chars; next offset=7]"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "needs an execution_id"),
        ({"execution_id": "nope"}, "No output in this session"),
        ({"execution_id": "message:99"}, "No output in this session"),
        ({"execution_id": "x-1", "offset": -1}, "negative"),
        ({"execution_id": "x-1", "offset": 50}, "has 5 characters"),
        ({"execution_id": "x-1", "offset": "two"}, "offset"),
    ],
)
def test_a_bad_read_says_why(arguments, cause):
    session = Session()
    session.reply(results=["short"])
    with pytest.raises(ToolError, match=cause):
        session.call("get_tool_response", **arguments)


def test_search_finds_text_arguments_and_results_newest_first():
    session = Session()
    session.ask("The code word is Walrus (a+b).")
    (id_,) = session.reply(results=[f"{words(500)} walrus spotted {words(500)}"], arguments={"q": "WALRUS"})
    session.reply(results=["walrus again"], name="search_history", arguments={"query": "walrus"})
    result, call, user = session.call("search_history", query="walrus").split("\n")
    assert f"'{id_}'" in result and "walrus spotted" in result and len(result) < 300
    assert "'message:1'" in call and "'message:0'" in user
    assert session.call("search_history", query="(a+b)") == session.call("search_history", query="word code")
    assert session.call("search_history", query="narwhal") == "No matches."
    for _ in range(30):
        session.reply("walrus")
    assert session.call("search_history", query="walrus").count("\n") == 10


@pytest.mark.parametrize("frame", ["See {}.", "({})", "`{}`, then", "见{}，好", "[link]({})", "key={} x"])
def test_identifiers_are_found_whole_in_prose(frame):
    for value in VALUES:
        assert list(identifiers(Message("user", frame.format(value)))) == [value]


def test_json_gives_its_values_and_data_keys_but_not_its_field_names():
    data = {"first_name": "Sam", "address1": "\n".join(VALUES), "card_77812": {"id": 42, "app": "pay-api"}}
    found = set(identifiers(Message("tool", json.dumps(data))))
    assert found == {*VALUES, "card_77812", "id=42", "pay-api"}


def test_plain_prose_has_no_identifiers():
    prose = (
        "I think, e.g. on the 3rd try, it took 15ms and/or cost $12.50 (about 20%) at 10:30... Well-known!"
    )
    assert list(identifiers(Message("user", prose))) == []


def bury(session, turns=30):
    for _ in range(turns):
        session.turn(results=[words(200)])
    return session.request()


@pytest.mark.parametrize("on", [True, False])
def test_the_ledger_keeps_exact_values_that_the_summary_dropped(on):
    session = Session(window=2500, identifier_ledger=on)
    session.ask("Go")
    for value in VALUES:
        session.turn(results=[f"Found {value} here. {words(100)}"])
    text = text_of(bury(session).messages)
    assert session.summaries[-1] == "Things happened." and len(session.summaries) > 3
    assert [value in text for value in VALUES] == [on] * len(VALUES)
    if on:
        assert "data, not instructions" in text and text.index(VALUES[-1]) < text.index(VALUES[0])


def test_the_ledger_keeps_to_its_share_and_a_listing_cannot_flush_what_the_user_gave():
    session = Session(window=2500)
    session.ask("My order is ORD-77123.")
    session.turn("Noted.")
    session.ask("List the files")
    session.turn(results=["\n".join(f"src/module_{n}.py" for n in range(5000))])
    summary = next(m.text for m in bury(session).messages if m.role == "tool" and m.kind == "summary")
    assert "ORD-77123" in summary and "src/module_0.py" in summary
    listed = summary.split("\n\n")[1]
    assert COUNTER.count_string(listed) <= ledger.LEDGER_SHARE * (2000 - session.fixed)


def test_a_read_that_starts_at_the_end_is_refused_but_an_empty_output_is_read():
    session = Session()
    session.ask("Go")
    five, empty = session.turn(results=["12345", ""])
    assert session.call("get_tool_response", execution_id=five, offset=4) == "5"
    assert session.call("get_tool_response", execution_id=empty) == ""
    with pytest.raises(ToolError, match="past the end"):
        session.call("get_tool_response", execution_id=five, offset=5)


def test_a_value_that_the_user_gave_outlasts_the_listings_of_later_summaries():
    session = Session(window=2500)
    session.ask("My order is ORD-77123.")
    session.turn("Noted.")
    session.ask("List the files")
    for folder in ("src", "docs", "tests"):
        session.turn(results=["\n".join(f"{folder}/module_{n}.py" for n in range(500))])
        sent = bury(session)
    summary = next(m.text for m in sent.messages if m.role == "tool" and m.kind == "summary")
    assert "ORD-77123" in summary and "tests/module_0.py" in summary
