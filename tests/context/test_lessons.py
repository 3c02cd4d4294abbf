"""What a session learns when a provider refuses a request or reports its size."""

import pytest

from celeriac_tasks.context.base import ContextError
from tests.context.driver import Session, words


def refused():
    """A long chat whose last request was refused, and that request."""
    session = Session(window=100_000, tools=False, strategy="sliding-window", max_turns=500)
    session.chat(40)
    session.ask("Go")
    sent = session.request()
    session.refuse(sent)
    return session, sent


def ceiling(session):
    (lesson,) = session.memory.lessons.values()
    return lesson.ceiling


def test_the_first_refusal_takes_off_a_quarter_and_the_next_a_half():
    session, first = refused()
    second = session.request()
    session.refuse(second)
    third = session.request()
    assert second.estimated_tokens / first.estimated_tokens == pytest.approx(0.75, abs=0.04)
    assert third.estimated_tokens / second.estimated_tokens == pytest.approx(0.5, abs=0.04)


def test_a_refused_request_that_cannot_shrink_is_not_sent_again():
    session = Session()
    session.ask(words(1000))
    session.refuse(session.request())
    with pytest.raises(ContextError, match="The provider said: too long"):
        session.request()


def test_a_request_that_one_model_refused_may_go_to_another():
    session = Session()
    session.ask(words(1000))
    session.refuse(session.request())
    session.configure(model={"name": "other"})
    assert session.request().messages[-1].text == words(1000)


def test_a_run_that_ends_right_after_a_refusal_does_not_leave_it_to_the_next():
    session = Session(window=100_000, tools=False, strategy="sliding-window", max_turns=500)
    session.ask(words(1000))
    session.refuse(session.request())
    session.ask(words(2000))
    assert session.request().messages[-1].text == words(2000)


def test_a_reply_ends_the_refusal_so_that_the_run_may_grow_past_it():
    session, first = refused()
    session.report(session.request(), 0)
    session.reply(results=["ok"])
    session.steer(words(first.estimated_tokens))
    assert session.request().estimated_tokens > first.estimated_tokens


def test_a_reply_to_a_request_above_the_ceiling_raises_it():
    session, first = refused()
    session.request()
    session.ask(words(first.estimated_tokens))
    sent = session.request()
    session.report(sent, 0)
    assert ceiling(session) == sent.estimated_tokens


def test_compactions_lift_the_ceiling_until_a_stray_refusal_is_forgotten():
    session, first = refused()
    session.report(session.request(), 0)
    session.reply("Done")
    session.chat(60, tokens=200)
    assert session.sent[-1].estimated_tokens > first.estimated_tokens


def test_each_model_keeps_its_own_lesson():
    session = Session(window=100_000)
    session.ask(words(4000))
    estimates = {}
    for name, ratio in [("a", 2), ("b", 3)]:
        session.configure(window=100_000, model={"name": name})
        sent = session.request()
        session.report(sent, sent.estimated_tokens * ratio)
        estimates[name] = session.request().estimated_tokens
    session.configure(window=100_000, model={"name": "a"})
    assert session.request().estimated_tokens == estimates["a"] < estimates["b"]


def test_correcting_the_window_clears_what_was_learned():
    session, first = refused()
    session.configure(window=200_000, tools=False, strategy="sliding-window", max_turns=500)
    assert session.request().messages == first.messages
