import pytest

from celeriac_tasks.context.base import ContextError
from tests.context import compressors
from tests.context.driver import Session, text_of, words


def custom(name):
    return {"strategy": "custom", "compress": f"tests.context.compressors:{name}"}


@pytest.mark.parametrize(
    "settings",
    [{}, {"strategy": "sliding-window", "max_turns": 3}, {"strategy": "compact"}, custom("last_turns")],
)
def test_parallel_calls_stay_or_go_with_all_their_results(settings):
    for trigger in range(700, 1100, 40):
        session = Session(window=1500, trigger_tokens=trigger, **settings)
        session.ask("Go")
        for _ in range(12):
            session.turn(results=[words(60)] * 3)
        assert session.events
        for sent in session.sent:
            assert sum(m.role == "tool" and m.name == "lookup" for m in sent.messages) % 3 == 0


def test_a_sliding_window_keeps_the_first_message_and_counts_what_it_dropped():
    session = Session(strategy="sliding-window", max_turns=2, tools=False)
    session.chat(9, tokens=0)
    assert [m.text.strip() for m in session.sent[-1].messages] == [
        "question-0.",
        "[6 earlier turns were dropped to save room]",
        *("question-6.", "answer-6.", "question-7.", "answer-7.", "question-8."),
    ]
    assert session.jobs == [] and {data["strategy"] for data in session.data("compaction")} == {
        "sliding-window"
    }


def test_a_sliding_window_keeps_the_request_of_a_long_run():
    session = Session(strategy="sliding-window", max_turns=2)
    session.chat(2)
    session.ask("The job")
    for _ in range(10):
        session.turn(results=["ok"])
    roles = [(m.role, m.text[:8]) for m in session.request().messages]
    assert roles[:2] == [("user", "question"), ("user", "The job")] and len(roles) == 7


@pytest.mark.parametrize("strategy", ["sliding-window", "compact"])
def test_one_huge_result_does_not_push_out_the_turns_before_it(strategy):
    session = Session(strategy=strategy)
    session.chat(3)
    session.ask("Go")
    session.turn(results=[words(80_000)])
    sent = session.request()
    assert "answer-0" in text_of(sent.messages) and sent.messages[-1].kind == "excerpt"


def test_a_sliding_window_cuts_a_first_message_that_no_request_could_hold():
    session = Session(strategy="sliding-window", window=2000)
    session.ask(f"START {words(5000)}")
    with pytest.raises(ContextError):
        session.request()
    session.chat(30)
    first = session.sent[-1].messages[0]
    assert first.kind == "excerpt" and first.text.startswith("START")


def test_compact_cuts_only_long_old_text_and_results():
    session = Session(strategy="compact", window=20_000, trigger_tokens=4000, preserve_recent_turns=1)
    session.ask("u" * 3000)
    session.turn("a" * 2000, ["r" * 200, "s" * 199])
    session.turn("b" * 1999, ["e" * 900], is_error=True)
    session.turn(results=["d" * 900], name="delegate_to_agent")
    assert session.request().context is None
    session.reply("c" * 3000, ["n" * 5000])
    sent = session.request()
    cut = [m for m, original in zip(sent.messages, session.transcript, strict=True) if m != original]
    assert [(m.text[0], m.kind) for m in cut] == [("a", "compacted"), ("r", "compacted")]
    assert "executionId:'x-2'" in cut[1].text and session.read_back("message:1").startswith("a" * 2000)
    assert [name for name, _ in session.events] == ["context_overflow", "compaction"] and not session.jobs


def test_compact_thresholds_can_be_set():
    limits = {"min_text_chars": 300, "min_tool_result_chars": 1000}
    session = Session(strategy="compact", trigger_tokens=100, preserve_recent_turns=1, compact=limits)
    session.ask("Go")
    session.turn("a" * 400, ["r" * 900])
    session.turn(results=["new"])
    assert [m.kind for m in session.request().messages[1:3]] == ["compacted", ""]


def test_compact_drops_the_oldest_turns_rather_than_fail():
    session = Session(strategy="compact", window=2000, tools=False)
    session.chat(100)
    assert "turns were dropped" in session.context[1].text
    assert max(sent.estimated_tokens for sent in session.sent) <= 1800


def test_none_fails_with_the_sizes():
    session = Session(strategy="none", window=2000, trigger_tokens=100)
    session.ask("Go")
    session.turn(results=[words(1000)])
    session.turn(results=[words(1000)])
    with pytest.raises(ContextError, match=r"about 20\d\d tokens.*window is 2000.*none"):
        session.request()
    assert session.events == []


def test_an_async_function_chooses_the_messages_and_the_request_is_put_back():
    session = Session(**custom("last_turns_async"))
    session.ask("Go")
    for number in range(6):
        session.turn(results=[f"r{number}"])
    assert [m.text for m in session.request().messages] == ["Go", "", "r4", "", "r5"]
    assert session.context == list(session.sent[-1].messages)
    assert len(compressors.SIZES) == 7 and compressors.SIZES[0] == session.sent[0].estimated_tokens


@pytest.mark.parametrize(
    ("function", "results"),
    [
        ("short_texts", ["first", "second result"]),
        ("rebuilt", ["first", "second result"]),
        ("nothing", ["second result"]),
    ],
)
def test_a_function_cannot_take_away_the_request_or_unread_results(function, results):
    session = Session(**custom(function))
    session.ask("The whole request")
    session.turn(results=["first result"])
    session.turn(results=["second result"])
    sent = session.request()
    assert [m.text for m in sent.messages if m.role == "user"] == ["The whole request"]
    assert [m.text for m in sent.messages if m.role == "tool"] == results


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        ("no_results", "pairing"),
        ("no_calls", "pairing"),
        ("forgets_to_return", "not NoneType"),
        ("dicts", "not dict"),
        ("no_text", "invalid"),
        ("raises", "KeyError: 'oops'"),
    ],
)
def test_a_faulty_function_is_named(function, cause):
    session = Session(**custom(function))
    session.ask("Go")
    session.reply(results=["ok"])
    with pytest.raises(ContextError, match=f"compressors:{function} .*{cause}"):
        session.request()


@pytest.mark.parametrize("strategy", ["summarize", "sliding-window", "compact", "none"])
def test_results_are_compressed_once_they_are_read(strategy):
    session = Session(strategy=strategy, agent={"compress_tool_results": {"min_chars": 500}})
    session.ask("Go")
    long, _ = session.turn(results=["l" * 501, "s" * 500])
    session.turn(results=["e" * 900], is_error=True)
    session.turn(results=["d" * 900], name="delegate_to_agent")
    session.turn(results=["u" * 900])
    marker, *rest = [m.text for m in session.request().messages if m.role == "tool"]
    assert long in marker and len(marker) < 100 and session.read_back(long) == "l" * 501
    assert rest == ["s" * 500, "e" * 900, "d" * 900, "u" * 900]


def test_a_notice_ends_with_its_run():
    session = Session()
    session.ask("Go")
    session.turn(results=["ok"])
    session.notice("Answer now.")
    assert session.request().messages[-1].text == "Answer now."
    session.reply("Done")
    session.ask("Next")
    assert "Answer now." not in text_of(session.request().messages)


def test_a_sliding_window_never_sends_more_than_its_turns():
    session = Session(strategy="sliding-window", max_turns=2, tools=False)
    session.chat(6)
    replies = [sum(m.role == "assistant" for m in sent.messages) for sent in session.sent]
    assert replies == [0, 1, 2, 2, 2, 2]


def test_what_a_function_shortened_is_whole_again_for_a_later_summary():
    session = Session(**custom("short_texts"))
    session.chat(8)
    assert "answer-0" not in text_of(session.context)
    session.configure(tools=False, trigger_tokens=400, preserve_recent_turns=1)
    session.chat(8)
    assert "answer-0" in session.jobs[0].prompt


@pytest.mark.parametrize(
    "settings", [{}, {"strategy": "sliding-window"}, {"strategy": "compact"}, custom("short_texts")]
)
def test_kinds_are_plain_strings(settings):
    session = Session(window=2000, **settings)
    session.ask("Go")
    for _ in range(20):
        session.turn(results=[words(200)])
    kinds = [m.kind for sent in session.sent for m in sent.messages if m.kind]
    assert {type(kind) for kind in kinds} == {str}


@pytest.mark.parametrize(("limits", "most"), [({"max_turns": 8}, 8), ({"max_turns": 99, "window": 900}, 7)])
def test_a_window_that_slides_in_steps_only_grows_in_between(limits, most):
    session = Session(strategy="sliding-window", slide_by=4, tools=False, **limits)
    session.chat(40)
    turns = [sum(m.role == "assistant" for m in sent.messages) for sent in session.sent]
    assert set(turns[12:]) == set(range(most - 3, most + 1))
    pairs = list(zip(session.sent[12:-1], session.sent[13:], strict=True))
    assert sum(b.messages[: len(a.messages)] != a.messages for a, b in pairs) in (6, 7)


def test_a_step_larger_than_the_window_is_refused():
    with pytest.raises(Exception, match="above max_turns"):
        Session(strategy="sliding-window", max_turns=3, slide_by=4)
