"""Copies of an agent in code, and the slips that are easy to make when writing or naming one."""

import re
from pathlib import Path

import pytest

from celeriac import Agent, ConfigError
from celeriac.config import activate, load_agents
from celeriac.testing import Call, ScriptedModel

HELPER = Agent(id="helper", model="o1")


def stock(item: str) -> int:
    return 2


def test_copy_reads_its_update_as_an_agent_does_and_keeps_the_rest():
    kept = {"id": "clerk", "delegates": [HELPER], "compress_reasoning_text": False}
    update = {"Model": "gpt-4o", "tools": stock, "limits": {"maxToolCalls": 1}, "systemPrompt": "Count."}
    copy = Agent(**kept, model="o1", instructions="Sell.").model_copy(update=update)
    assert copy == Agent(**kept, **update)
    assert list(activate(copy)) == ["clerk", "helper"]


def test_copy_takes_none_as_the_default_and_drops_delegates_that_are_replaced():
    clerk = Agent(id="clerk", model="o1", instructions="Sell.", delegates=HELPER)
    copy = clerk.model_copy(update={"instructions": None, "delegates": None})
    assert copy.instructions == ""
    assert list(activate(copy)) == ["clerk"]


def test_copy_refuses_a_wrong_setting():
    with pytest.raises(ConfigError, match="unknown key 'modle'"):
        HELPER.model_copy(update={"modle": "o1"})


@pytest.mark.parametrize("key", ["delegates", "Delegates"])
def test_values_of_a_mapping_serve_as_a_list(key):
    clerk = Agent(id="clerk", model="o1", tools={"a": stock}.values(), **{key: {"a": HELPER}.values()})
    assert clerk.tools == (stock,)
    assert list(activate(clerk)) == ["clerk", "helper"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"instructions": Path("prompt.md")}, "instructions takes the text itself"),
        ({"systemPrompt": Path("prompt.md")}, "systemPrompt takes the text itself"),
        ({"context": {"summary": {"prompt": Path("prompt.md")}}}, "summary.prompt takes the text itself"),
        ({"tools": {stock}}, "tools cannot take this set: give a list"),
        ({"tools": (each for each in [stock])}, "tools cannot take this generator: give a list"),
        ({"model": ScriptedModel([])}, "Pass the scripted model's config()"),
        ({"model": "mine", "provider": object()}, "an adapter class, not an instance of object"),
        ({"model": {"name": "mine", "provider": object()}}, "an adapter class, not an instance of object"),
    ],
)
def test_slip_in_a_setting_is_named(settings, message):
    with pytest.raises(ConfigError, match=re.escape(message)):
        Agent(**{"id": "clerk", "model": "o1", **settings})


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("shop", "as in shop:agent"),
        ("shop.team", "as in shop.team:agent"),
        ("shop.team.clerk", "use a colon: shop.team:clerk"),
        ("shop.team:", "neither a file nor module:attribute"),
        ("shop.team:build()", "neither a file nor module:attribute"),
        ("shop.yaml", "No such file"),
    ],
)
def test_slip_in_naming_an_agent_is_named(tmp_path, monkeypatch, spec, message):
    monkeypatch.chdir(tmp_path)
    Path("shop").mkdir()
    Path("shop/__init__.py").touch()
    Path("shop/team.py").touch()
    with pytest.raises(ConfigError, match=re.escape(message)):
        load_agents(spec)


def test_class_in_place_of_an_agent_is_named():
    with pytest.raises(ConfigError, match="not the class Agent"):
        activate(Agent)


def test_scripted_call_refuses_the_tool_in_place_of_its_name():
    with pytest.raises(TypeError, match="the tool's name as text"):
        Call(stock, {"item": "tent"})
