"""Finding a typed answer in what a model wrote, and options under which it could write none."""

import json

import pytest
from pydantic import BaseModel, ConfigDict, Field, computed_field

from celeriac_tasks.policies.finalize import forces_calls
from celeriac_tasks.policies.output import InvalidAnswerError, OutputFormat


class Note(BaseModel):
    text: str = "nothing"


class Renamed(BaseModel):
    net_sum: int = Field(0, serialization_alias="netSum")


class Aliased(BaseModel):
    net_sum: int = Field(alias="netSum")


class Crossed(BaseModel):
    net_sum: int = Field(validation_alias="in", serialization_alias="out")
    parts: list[Renamed]


class Computed(BaseModel):
    model_config = ConfigDict(extra="forbid")
    net: int

    @computed_field
    def gross(self) -> int:
        return self.net * 2


NOTE = {"text": "Run this:\n```python\nprint({})\n```\nand {that}."}


@pytest.mark.parametrize(
    "form",
    [
        "@",
        "```json\n@\n```",
        "```JSON\r\n@\r\n```\nAnything else?",
        "````\n@\n````",
        "~~~json\n@\n~~~",
        "```json @```",
        "```json\n@",
        '```python\nx = {"text": "no"}\n```\nSo:\n```json\n@\n```',
        '```python\nx = {"text": "no"}\n```\n@',
        "```json\n@\n```\nUse it so:\n```\nrun it\n```",
        "Here it is, as {name} asked [1]: @",
        "[Answer] @\n\nSee [2].",
        'First I thought {"text": "no"}, but:\n@',
    ],
)
def test_answer_is_found_among_fences_and_prose(form):
    for indent in (None, 2):
        assert OutputFormat(Note).parse(form.replace("@", json.dumps(NOTE, indent=indent))) == NOTE


@pytest.mark.parametrize(
    "text",
    [
        "No JSON here.",
        '{"text": "a", "more": {}, }',
        'So: {"wrapper": [{"text": "a"}',
        '[{"text": "a"}]',
        'Either {"text": "a"} or {"text": "b"}.',
        '```json\n{"text": "draft"}\n```\n```json\n{"text": 5}\n```',
        pytest.param("[" * 100_000, id="deep"),
        pytest.param("{ " * 100_000, id="long"),
    ],
)
def test_part_of_a_wrong_answer_does_not_pass_for_it(text):
    with pytest.raises(InvalidAnswerError):
        OutputFormat(Note).parse(text)


@pytest.mark.parametrize(
    ("kind", "data"),
    [
        (Renamed, {"net_sum": 3}),
        (Aliased, {"netSum": 3}),
        (Crossed, {"in": 3, "parts": [{"net_sum": 4}]}),
        (Computed, {"net": 3}),
    ],
)
def test_output_reads_back_equal(kind, data):
    assert kind.model_validate(OutputFormat(kind).parse(json.dumps(data))) == kind.model_validate(data)


@pytest.mark.parametrize(
    ("options", "forced"),
    [
        ({"tool_choice": "required"}, True),
        ({"tool_choice": {"type": "any"}}, True),
        ({"tool_choice": {"type": "function", "function": {"name": "a"}}}, True),
        ({"tool_choice": {"type": "allowed_tools", "allowed_tools": {"mode": "required"}}}, True),
        ({"toolConfig": {"functionCallingConfig": {"mode": "ANY"}}}, True),
        ({"toolConfig": {"toolChoice": {"tool": {"name": "a"}}}}, True),
        ({"tool_choice": "auto"}, False),
        ({"tool_choice": None}, False),
        ({"tool_choice": {"type": "auto", "disable_parallel_tool_use": True}}, False),
        ({"tool_choice": {"type": "allowed_tools", "mode": "auto"}}, False),
        ({"toolConfig": {"toolChoice": {"auto": {}}}}, False),
    ],
)
def test_options_that_force_a_call_are_known_in_each_dialect(options, forced):
    assert forces_calls(options) == forced
