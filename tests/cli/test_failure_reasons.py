"""Why a call or a turn failed is in the run's events, and in what `watch` and `inspect` draw."""

import pytest
from rich.console import Console

from celeriac import Agent, ToolError, tool
from celeriac.testing import Call, Failure, Reply, ScriptedModel, in_process
from celeriac_workers.cli import progress, timeline
from celeriac_workers.monitoring.timeline import build
from tests.support.lab import events_of
from tests.support.servers import wait_until


def look_up(how: str = "raise") -> str:
    """Find a row."""
    if how == "fine":
        return "a row"
    raise ValueError("no such [row]") if how == "raise" else ToolError(how)


@pytest.fixture
def submit():
    replies = []
    with ScriptedModel(lambda _: replies.pop(0)) as model:
        tools = [look_up, tool(look_up, name="guarded", requires_approval=True)]
        with in_process(Agent(id="clerk", model=model.config(), tools=tools)) as client:

            def start(*script):
                replies.extend(script)
                return client.submit("clerk", "Go")

            yield start


def reasons(run):
    run.result(timeout=30)
    return [data["error"] for data in events_of(run, "tool_call") if "error" in data]


def steps(run):
    run.result(timeout=30)
    return build(run.events(follow=False), 0).steps


def drawn(run):
    console = Console(width=120, record=True)
    console.print(timeline.draw_steps(steps(run), 120, False))
    return console.export_text()


def test_only_a_failed_call_has_a_reason_and_a_long_one_is_cut(submit):
    hows = ["raise", "fine", "Not allowed", "x" * 9000]
    raised, refused, long = reasons(submit(*(Call("look_up", {"how": how}) for how in hows), "Done"))
    assert (raised, refused) == ("ValueError: no such [row]", "Not allowed")
    assert 3000 < len(long) <= 4000


def test_calls_that_no_worker_answered_have_reasons(submit):
    run = submit(Call("guarded"), Call("guarded"), Call("guarded"))
    run.approve(wait_until(run.pending_approvals)[0].execution_id, args={"how": "Edited"})
    run.deny(wait_until(run.pending_approvals)[0].execution_id, "Too dear")
    wait_until(run.pending_approvals)
    run.cancel()
    edited, denied, cancelled = reasons(run)
    assert edited == "Edited"
    assert "Too dear" in denied
    assert cancelled == "the run ended before this call started. It did not run."


def test_watch_and_inspect_show_why_a_call_failed(submit):
    run = submit(Call("look_up"), "Done")
    assert "ValueError: no such [row]" in drawn(run)
    lines = dict(each[:2] for each in map(progress.describe, run.events()) if each)
    assert lines["  error"].endswith(": ValueError: no such [row]")


@pytest.mark.parametrize(
    ("last", "reason"),
    [(Failure(401, "Bad key"), "HTTP 401: Bad key"), (Reply("Half", finish_reason="length"), "cut off")],
)
def test_inspect_draws_the_turn_that_failed_once(submit, last, reason):
    run = submit(Call("look_up", {"how": "fine"}), last)
    turns = [(step.label, step.outcome) for step in steps(run) if step.kind == "turn"]
    assert turns == [("turn 1", "success"), ("turn 2", "error")]
    assert reason in drawn(run)
