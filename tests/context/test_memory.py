"""Memory's stored form, which workers of different versions share."""

import json

import pytest

from celeriac.messages import Usage
from celeriac_tasks.context.memory import Lesson, Memory, Plan, Refusal
from tests.context.driver import Session

PLAN = {
    "tokens_before": 900,
    "covered": 12,
    "ledger": "*A-2",
    "slots": ["Before.", None],
    "cut": 4,
    "chunks": 1,
    "archived": 3,
    "usage": {},
}
USAGE = {
    "input_tokens": 70,
    "output_tokens": 5,
    "cached_tokens": 0,
    "cache_write_tokens": 0,
    "reasoning_tokens": 0,
    "cost": None,
}
REFUSAL = {"size": 800, "count": 2, "reason": "too long", "model": "openai:m:8000"}

STORED = [
    ({}, Memory()),
    ({"summary": "Before. \ud800", "covered": 0}, Memory("Before. \ud800", 0)),
    ({"summary": "", "covered": -1, "ledger": "*A-1\n B-1"}, Memory("", -1, "*A-1\n B-1")),
    ({"halvings": 2, "dropped": 7}, Memory(halvings=2, dropped=7)),
    (
        {"models": {"openai:m:8000": [1.25, 30, 600]}},
        Memory(lessons={"openai:m:8000": Lesson(1.25, 30, 600)}),
    ),
    ({"plan": PLAN}, Memory(plan=Plan(900, 12, "*A-2", ("Before.", None), 4, 1, 3))),
    (
        {"plan": {**PLAN, "usage": USAGE}},
        Memory(plan=Plan(900, 12, "*A-2", ("Before.", None), 4, 1, 3, Usage(70, 5))),
    ),
    ({"refusal": REFUSAL}, Memory(refusal=Refusal(800, 2, "too long", "openai:m:8000"))),
    ({"refusal": {**REFUSAL, "run": "r"}}, Memory(refusal=Refusal(800, 2, "too long", "openai:m:8000", "r"))),
]


def decoded(stored):
    return Memory.decode(json.dumps(stored).encode())


@pytest.mark.parametrize(("stored", "memory"), STORED)
def test_memory_is_read_and_written_in_the_released_format(stored, memory):
    assert decoded(stored) == memory
    assert json.loads(memory.encode()) == stored


@pytest.mark.parametrize("data", [None, b""])
def test_a_session_that_stored_nothing_has_empty_memory(data):
    assert Memory.decode(data) == Memory()


def test_unknown_fields_are_ignored_at_every_level():
    known = {"plan": {**PLAN, "usage": USAGE}, "refusal": REFUSAL, "models": {"m": [2, 0, 0]}}
    later = {
        "plan": {**PLAN, "usage": {**USAGE, "later": 1}, "later": 1},
        "refusal": {**REFUSAL, "later": 1},
        "models": {"m": [2, 0, 0, "later"]},
        "later": 1,
    }
    assert decoded(later) == decoded(known)


@pytest.mark.parametrize("strategy", ["summarize", "compact", "sliding-window", "none"])
@pytest.mark.parametrize("stored", [{}, {"models": {"openai:m:8000": [1.25, 30, 6000]}, "dropped": 2}])
def test_a_turn_that_learns_nothing_leaves_memory_as_it_is(strategy, stored):
    session = Session(strategy=strategy)
    session.memory = decoded(stored)
    session.ask("Go")
    sent = session.request()
    session.report(sent, sent.estimated_tokens)
    assert session.memory == decoded(stored)
