"""Attachments count toward the window, leave the context with a note, and can be read back."""

import re

import pytest

from celeriac import Attachment, Message
from celeriac.tools import ToolError
from celeriac_tasks.context.base import ContextError
from tests.attachments.files import image
from tests.context.driver import Session, stored, text_of, words

KEEP_ALL = {"strategy": "custom", "compress": "tests.context.test_attachments:keep_all"}
STRATEGIES = [{"strategy": name} for name in ("summarize", "compact", "sliding-window")] + [KEEP_ALL]


def keep_all(messages, estimated_tokens):
    return messages


def adds_junk(messages, estimated_tokens):
    return [Message("user", attachments=(Attachment(b"junk", "image/png"),)), *messages]


def adds_a_picture(messages, estimated_tokens):
    return [Message("user", attachments=(image(),)), *messages]


class Letters:
    def count_string(self, text):
        return len(text)

    def count_tokens(self, messages):
        return sum(len(message.text) for message in messages)


def names(messages):
    return [each.name for message in messages for each in message.attachments]


def noted(message):
    return re.search(r"executionId:'([^']*#\d+)'", message.text)[1]


@pytest.mark.parametrize("counter", [None, "tests.context.test_attachments:Letters"])
def test_an_attachment_counts_toward_the_request_with_any_counter(counter):
    plain, attached = Session(token_counter=counter), Session(token_counter=counter)
    plain.ask("Look")
    attached.ask("Look", [stored("a", 1000)])
    assert attached.request().estimated_tokens == plain.request().estimated_tokens + 1000


@pytest.mark.parametrize("context", STRATEGIES, ids=lambda context: context["strategy"])
def test_old_attachments_leave_and_the_runs_own_stays(context):
    session = Session(**context)
    session.ask("Earlier", [stored("earlier", 1000)])
    session.turn("Seen.")
    session.ask("Look", [stored("asked", 1000)])
    for number in range(12):
        session.turn(results=["shot"], attachments=[stored(f"shot{number}", 1500)])
        shown = names(session.request().messages)
        assert "asked" in shown and shown[-1] == f"shot{number}"
    assert not {"earlier", "shot0"} & set(shown)
    assert names([session.call("get_tool_response", execution_id="message:0")]) == ["earlier"]
    assert names([session.call("get_tool_response", execution_id="x-4")]) == ["shot0"]
    assert "x-4" in session.call("search_history", query="shot0")


def test_the_summarizer_gets_a_note_with_the_name_and_the_id():
    session = Session()
    session.ask("Look")
    for number in range(8):
        session.turn(results=[""], attachments=[stored(f"shot{number}", 1500)])
    assert "[attached, not shown: shot0 (image/png); executionId:'x-2#1']" in session.jobs[0].prompt


def test_compress_tool_results_takes_an_attachment_out_once_it_has_been_seen():
    session = Session(agent={"compress_tool_results": True})
    session.ask("Look")
    session.turn(results=["ok"], attachments=[stored("first")])
    session.turn(results=["ok"], attachments=[stored("second")])
    assert [names(sent.messages) for sent in (session.sent[-1], session.request())] == [["first"], ["second"]]


def test_a_result_too_large_for_the_window_shows_what_fits_and_the_rest_can_be_paged_through():
    session = Session()
    session.ask("Look")
    session.turn(results=[words(9000)], attachments=[stored(f"page{n}", 1500) for n in range(9)])
    result = session.request().messages[-1]
    seen = names([result])
    assert 0 < len(seen) < 9 and "truncated" in result.text
    while "not shown" in result.text:
        result = session.call("get_tool_response", execution_id=noted(result))
        seen += names([result])
    assert seen == [f"page{n}" for n in range(9)]
    with pytest.raises(ToolError, match="that message has 9"):
        session.call("get_tool_response", execution_id="x-2#10")


@pytest.mark.parametrize("strategy", ["none", "summarize"])
@pytest.mark.parametrize("size", [1000, 3 * 2**20])
def test_a_request_stays_within_the_bytes_and_the_number_that_providers_take(strategy, size):
    session = Session(window=1_000_000, strategy=strategy)
    session.ask("Look", [stored("asked", size=size)])
    for number in range(45):
        session.turn(results=[""], attachments=[stored(f"shot{number}", size=size)])
        shown = names(session.request().messages)
        assert len(shown) <= min(20, 12 * 2**20 // size)
        assert (shown[0], shown[-1]) == ("asked", f"shot{number}")
    reports = session.data("compaction")
    assert {report["strategy"] for report in reports} == {"attachments"}
    assert len(reports) <= 22, "it makes room for several turns, so that the prompt cache hits in between"


def test_a_full_prompt_gives_way_to_a_result_that_the_model_has_not_seen():
    session = Session(window=1_000_000)
    session.ask("Look", [stored("asked", size=10 * 2**20)])
    session.turn(results=[""], attachments=[stored("shot", size=5 * 2**20)])
    messages = session.request().messages
    assert names(messages) == ["shot"] and "message:0#1" in text_of(messages)


def test_an_attachment_above_the_window_is_left_to_the_server_and_goes_with_its_run():
    session = Session()
    session.ask("Look", [stored("book", 200_000)])
    assert names(session.request().messages) == ["book"]
    session.ask("Never mind")
    assert names(session.request().messages) == []


def test_a_compress_functions_own_attachments_are_checked():
    session = Session(strategy="custom", compress="tests.context.test_attachments:adds_a_picture")
    session.ask("Look")
    assert session.request().messages[0].attachments[0].data == image().data
    session.configure(strategy="custom", compress="tests.context.test_attachments:adds_junk")
    with pytest.raises(ContextError, match="returned an attachment that is not a PNG"):
        session.request()
