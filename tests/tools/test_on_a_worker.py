"""Lazy results, awaitables and attachments, on a real worker."""

import json

import pytest

from celeriac.testing import Call
from tests.support.lab import tool_results
from tests.support.servers import wait_until

MODULE = "tests.tools.lazy_tools"
TOOLS = [f"{MODULE}:TOOLS"]
AGENTS = [
    {"id": "plain", "tools": TOOLS},
    {"id": "custom", "tools": TOOLS, "context": {"strategy": "custom", "compress": f"{MODULE}:compress"}},
]


@pytest.fixture(scope="module")
def lab(make_module_lab):
    lab = make_module_lab(AGENTS)
    lab.start_workers("all", concurrency=4)
    return lab


def run_calls(lab, *calls, agent="plain"):
    lab.script(list(calls), "Done.")
    run, result = lab.run(agent)
    assert result.status == "completed", result.error
    return run, tool_results(lab.requests[-1])


def noted(lab, run, what):
    return [effect for effect in lab.effects() if (effect["run"], effect["what"]) == (run.id, what)]


def test_a_cursor_is_read_in_the_thread_that_opened_it(lab):
    assert run_calls(lab, Call("cursor"), Call("async_cursor"))[1] == ["[1,2]"] * 2


def test_a_query_set_gives_every_row_and_field(lab):
    rows = [{"id": n + 1, "app_label": "shop", "model": f"m{n}"} for n in range(30)]
    _, results = run_calls(lab, Call("query_set"), Call("async_query_set"))
    assert [json.loads(result) for result in results] == [{"rows": rows}] * 2


def test_a_generators_exception_is_the_calls_error(lab):
    _, (result,) = run_calls(lab, Call("faulty"))
    assert result.startswith("Error: ValueError: invalid literal")


def test_a_generator_is_closed_at_the_calls_time_out(lab):
    run, results = run_calls(lab, *(Call("endless", {"asynchronous": each}) for each in (False, True)))
    assert ["timed out" in result for result in results] == [True, True]
    wait_until(lambda: len(noted(lab, run, "closed")) == 2)


def test_every_awaitable_runs_on_one_loop(lab):
    run, results = run_calls(lab, Call("loop_id"), Call("decorated"), Call("stream"), agent="custom")
    assert results == ["seen", "seen", '["seen"]']
    loops = [effect["id"] for effect in noted(lab, run, "loop")]
    assert len(loops) == 5 and len(set(loops)) == 1  # The three calls, and `compress` before each turn.


def test_the_bytes_of_an_image_are_stored_as_an_attachment(lab):
    run, results = run_calls(lab, Call("chart"), Call("not_a_chart"))
    chart, other = [m for m in lab.client.session(run.session_id).transcript() if m.role == "tool"]
    assert chart.text == "Sales by month" and not other.attachments
    assert [(each.media_type, len(each.data)) for each in chart.attachments] == [("image/png", 51_208)]
    assert all(result.startswith("Sales by month") and len(result) < 500 for result in results)


def test_a_decimal_keeps_every_digit(lab):
    digits = "0.123456789012345678"
    as_number = Call("pay", f'{{"amount": {digits}}}')
    assert run_calls(lab, Call("pay", {"amount": digits}), as_number)[1] == [digits] * 2
