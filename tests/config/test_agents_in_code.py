import ast
import functools
import inspect
import json
import math
import os
import re
import subprocess
import sys
import textwrap
import typing
from importlib.metadata import version
from pathlib import Path

import pytest
from pydantic import BaseModel

import celeriac
from celeriac import Agent, InputError, tool
from celeriac._support import redaction
from celeriac.config import activate, describe, load_agents
from celeriac.config.limits import read_limits
from celeriac.config.models import Limits
from celeriac_tasks.providers import create_provider
from celeriac_tasks.runtime.agents import check_agent
from celeriac_workers import register_tasks
from celeriac_workers.celery_app import bootsteps

SECRET = "sk-Very-Secret-123"
MODULE = "from celeriac import Agent\none = Agent(id='one', model='o1')\nboth = [one, Agent(id='two', model='o1')]\n"


@pytest.fixture(autouse=True)
def own_process_state(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(redaction, "_secrets", frozenset())
    monkeypatch.chdir(tmp_path)
    yield
    for name in [name for name in sys.modules if name.startswith("my_")]:
        del sys.modules[name]


@tool
def stock(item: str) -> int:
    """How many are in stock."""
    return 2


def price(key: str, item: str) -> int:
    """What one costs."""
    return 5


class Answer(BaseModel):
    count: int


def make(**settings):
    return Agent(**{"id": "a", "model": "openai:gpt-4o", **settings})


@pytest.mark.parametrize(
    "settings",
    [
        {"systemPrompt": "no", "name": "007", "loopGuard": True},
        {"provider": "Azure", "model": "gpt-4o"},
        {"tools": "a:b", "hooks": ["a:c"], "output": "a:D", "delegates": "a"},
        {"limits": {"maxToolCalls": "1_000", "maxToken": 5e4, "max_cost": 1e-7}, "output_repairs": None},
        {"contextStrategy": {"type": "Sliding_Window", "summaryModel": "small"}, "compressToolResults": True},
        {
            "model": {"name": "o1", "baseUrl": "http://127.0.0.1:1", "headers": {"A": 1}},
            "fallback_models": "b",
        },
        {
            "model": {
                "name": "o1",
                "options": {"topP": "0.5", "user": "7", "bias": {5: -1}, "x": [None, False]},
            }
        },
        {"mcp_servers": {"files": {"command": "serve", "args": ["--port", 80], "cwd": "/srv"}}},
        {"mcp_servers": {"name": "web", "url": "http://127.0.0.1:1", "tools": "fetch"}},
    ],
)
def test_code_and_a_file_give_the_same_agent(write, settings):
    text = json.dumps({"agents": [{"id": "a", "model": "openai:gpt-4o", **settings}]})
    agent = make(**settings)
    assert agent == load_agents(write(text, "agents.json"))["a"]
    assert agent != make()


def test_an_agents_sections_can_be_given_to_another():
    first = make(model={"name": "o1", "stream": False}, limits=Limits(max_cost=2), context={"max_turns": 3})
    assert make(model=first.model, limits=first.limits, context=first.context) == first


def test_objects_are_checked_and_described_by_name_with_no_secret():
    agent = make(
        model={"name": "gpt-4o", "headers": {"Authorization": f"Bearer {SECRET}"}},
        tools=[stock, [functools.partial(price, SECRET)]],
        hooks=print,
        output=Answer,
    )
    described = describe(agent)
    assert check_agent(agent)[:2] == ["stock", "price"]
    assert described["tools"] == [f"{__name__}:stock", f"{__name__}:price"]
    assert (described["hooks"], described["output"]) == (["builtins:print"], f"{__name__}:Answer")
    assert SECRET not in json.dumps(described)
    assert activate(agent) == {"a": agent}
    assert redaction.redact(f"Bad key {SECRET}") == "Bad key ***"


def test_a_provider_class_serves_the_model_and_the_bare_names_beside_it():
    class Local:
        def __init__(self, model):
            self.name, self.complete = model.name, print

    for settings in ({"provider": Local, "model": "big"}, {"model": {"provider": Local, "name": "big"}}):
        agent = make(**settings, fallback_models="spare", context={"summary": {"model": "small"}})
        models = (agent.model, *agent.fallback_models, agent.summary_model, make(model=agent.model).model)
        assert [create_provider(model).name for model in models] == ["big", "spare", "small", "big"]
        assert describe(agent)["model"]["provider"].endswith(".Local")


@pytest.mark.parametrize(
    ("settings", "part"),
    [
        ({"limits": {"max_parallel_tools": 0}}, "limits.max_parallel_tools is '0', but must be greater"),
        ({"limits": {"max_cost": math.nan}}, "limits.max_cost"),
        ({"limits": {"max_tool_calls": SECRET}}, "limits.max_tool_calls must be a whole number"),
        ({"tols": []}, "unknown key 'tols'. The nearest valid key is 'tools'"),
        ({"temperature": 0}, "model.options.temperature"),
        ({"tools": [[stock, print], object()]}, "tools[1] must be a function"),
        ({"tools": {stock}}, "give a list"),
        ({"tools": [stock, stock]}, "duplicate entry in tools[1], first in tools[0]"),
        ({"tools": [SECRET]}, "tools[0] must be written as module:attribute"),
        ({"instructions": price}, "instructions cannot take this function"),
        ({"instructions": "a", "systemPrompt": "b"}, "systemPrompt and instructions both set"),
        ({"model": None}, "CELERIAC_MODEL"),
        ({"model": object()}, "model must be text"),
        ({"model": f"antropic:{SECRET}"}, "Did you mean 'anthropic'?"),
        ({"model": {"name": "o1", "api_key": SECRET}}, "unknown key 'api_key' in model"),
        ({"model": {"name": "o1", "api_key_env": SECRET}}, "not the key itself"),
        ({"model": {"name": "o1", "options": {"x": {SECRET}}}}, "model.options.x cannot take this set"),
        ({"context": {"compress": price}}, "context.compress needs `strategy: custom`"),
    ],
)
def test_a_wrong_setting_names_its_key_and_cause_and_no_secret(refusal, settings, part):
    message = refusal(make, **settings)
    assert message.startswith("Agent 'a': ") and part in message, message
    assert SECRET not in message and "line" not in message


def test_a_mapping_that_holds_itself_is_refused(refusal):
    options = {}
    options["again"] = options
    assert "nested deeper" in refusal(make, model={"name": "o1", "options": options})


def test_the_id_defaults_to_the_name(write, refusal):
    assert Agent(name="Front desk", model="o1").id == "Front desk"
    assert list(load_agents(write("agents: [{name: Front desk, model: o1}]"))) == ["Front desk"]
    twice = write("agents:\n- {id: a, model: o1}\n- {name: a, model: o1}")
    assert "line 3: duplicate agent id 'a'" in refusal(load_agents, twice)
    assert "'id'" in refusal(Agent, model="o1")


def test_the_model_defaults_to_the_files_and_then_to_the_variable(write, refusal):
    def names(text):
        return [agent.model.name for agent in load_agents(write(text)).values()]

    agents = "agents: [{id: a}, {id: b, model: o3}]\n"
    write("CELERIAC_MODEL=ollama:dotenv", ".env")
    assert names(agents) == ["dotenv", "o3"]
    os.environ["CELERIAC_MODEL"] = "openai:variable"
    assert names(agents) == ["variable", "o3"]
    assert Agent(id="a").model.name == "variable"
    assert names(agents + "model: {name: o1, stream: no}") == ["o1", "o3"]
    assert "line 2: model is 'qwen', which" in refusal(names, "agents: [{id: b, model: o3}]\nmodel: qwen")
    os.environ["CELERIAC_MODEL"] = "qwen"
    assert "CELERIAC_MODEL is not a well-known name" in refusal(names, agents)


@pytest.mark.parametrize("layout", ["context: {%s}", "Summarization: {%s}", "context: {summary: {%s}}"])
def test_chronos_names_reach_their_own_settings(agent, layout):
    keys = (
        "MaxContextTokens: 9000, MaxSummaryTokens: 300, Threshold: 0.5, Prompt: Sum, PreserveRecentTurns: 2"
    )
    found = agent("systemPrompt: Hi\n" + layout % keys)
    context = found.context
    assert (context.window_tokens, context.summarize_threshold, context.preserve_recent_turns) == (
        9000,
        0.5,
        2,
    )
    assert (context.summary.max_tokens, context.summary.prompt, found.instructions) == (300, "Sum", "Hi")


@pytest.mark.parametrize(
    "settings", ["context: {max_output_tokens: 1}", "limits: {max_input_tokens: 1}", "colour: red"]
)
def test_a_key_with_no_close_match_gets_the_list_and_no_guess(agent, refusal, settings):
    message = refusal(agent, settings)
    assert "The valid keys are" in message and "nearest" not in message


def test_delegates_given_as_objects_are_loaded_too():
    writer = make(id="writer", delegates=make(id="editor"))
    boss = make(id="boss", delegates=[writer, "editor"])
    assert boss.delegates == ("writer", "editor")
    assert list(activate(boss)) == list(activate([boss, writer])) == ["boss", "writer", "editor"]


def test_a_list_with_a_clash_a_gap_or_a_stranger_is_refused(refusal):
    assert "Two different agents have the id 'a'" in refusal(activate, [make(), make(model="o1")])
    assert "The nearest is 'writer'" in refusal(activate, [make(delegates="writter"), make(id="writer")])
    assert "not dict" in refusal(activate, [{"id": "a"}])
    assert "empty" in refusal(activate, [])


@pytest.mark.parametrize(
    ("spec", "ids"),
    [
        ("my_agents:one", ["one"]),
        ("my_agents.py:both", ["one", "two"]),
        ("my_shop.agents:one", ["one"]),
        ("my_shop/agents.py:one", ["one"]),
        ("{folder}/my_agents.py:one", ["one"]),
    ],
)
def test_a_module_stands_for_a_file(write, tmp_path, spec, ids):
    (tmp_path / "my_shop").mkdir()
    write(MODULE, "my_agents.py")
    write(MODULE, "my_shop/__init__.py")
    write("from . import one", "my_shop/agents.py")
    assert list(load_agents(spec.format(folder=tmp_path))) == ids


def test_a_module_sees_the_dotenv_whose_keys_stay_secret(write):
    write(f"CELERIAC_MODEL=o1\nMY_KEY={SECRET}\n", ".env")
    write(
        "import os, celeriac\na = celeriac.Agent(id='a', instructions=os.environ['MY_KEY'])", "my_agents.py"
    )
    agent = activate("my_agents:a")["a"]
    assert (agent.model.name, agent.instructions) == ("o1", SECRET)
    assert describe(agent)["instructions"] == "***"


@pytest.mark.parametrize(
    ("spec", "part"),
    [
        ("my_agents:bothh", "Did you mean 'both'?"),
        ("my_agents:Agent", "Expected a celeriac.Agent or a list of them"),
        ("my_agents.py", "as in my_agents.py:agent"),
        ("my_agents", "as in my_agents:agent"),
        ("my_absent:one", "No module named 'my_absent'"),
        ("my_absent.py:one", "there is no file"),
        ("my_broken:a", "my_broken.py, line 2"),
        ("json.py:one", "another module is called json"),
        (r"C:\agents\shop.yaml", "No such file"),
        ("C:shop.yaml", "No such file"),
    ],
)
def test_a_spec_that_names_no_agents_is_explained(write, refusal, spec, part):
    write(MODULE, "my_agents.py")
    write(MODULE, "json.py")
    write("import celeriac\na = celeriac.Agent(id='a')", "my_broken.py")
    assert part in refusal(activate, spec)


def test_a_file_whose_name_has_a_colon_is_still_a_file(write):
    assert list(load_agents(write("agents: [{id: a, model: o1}]", "agents:prod"))) == ["a"]


@pytest.mark.parametrize(
    ("given", "read"),
    [
        ({"maxToolCalls": 5.0, "max_cost": None}, {"max_tool_calls": 5}),
        ({"MAX_TOOL_CALLS": "0", "timeoutSeconds": "1.5"}, {"max_tool_calls": 0, "timeout_seconds": 1.5}),
        (
            {"max_total_tokens": 10**400, "max_cost": math.inf},
            {"max_total_tokens": 10**10, "max_cost": 10**10},
        ),
        ({"timeout_seconds": 5 * 10**9, "max_cost": 1e-9}, {"timeout_seconds": 5 * 10**9, "max_cost": 1e-9}),
        ({"max_tool_calls": 3, "maxToolCalls": 4}, {"max_tool_calls": 3}),
        ({"max_tool_calls": "1e15"}, {"max_tool_calls": 10**10}),
    ],
)
def test_a_runs_limits_are_read_as_an_agents_are(given, read):
    assert read_limits(given) == read


@pytest.mark.parametrize("value", [-1, 1.5, True, math.nan, -math.inf, "many", "", [1], {}, object()])
def test_a_runs_limit_that_does_not_fit_is_refused_by_name(value):
    with pytest.raises(InputError, match="maxToolCalls"):
        read_limits({"maxToolCalls": value})


def test_an_editor_sees_every_setting_among_the_arguments():
    tree = ast.parse(textwrap.dedent(inspect.getsource(Agent)))
    typed = next(node for node in ast.walk(tree) if getattr(node, "name", "") == "__init__")
    assert [argument.arg for argument in typed.args.kwonlyargs] == list(Agent.model_fields)


def test_the_references_agent_is_the_same_in_both_forms(write):
    text = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text()
    in_yaml, in_python = re.findall(r"```(?:yaml|python)\n(.*?)```", text, re.S)[:2]
    write(in_python.replace("mytools", "my_tools"), "my_agents.py")
    write("def search(): ...", "my_tools.py")
    from_file = load_agents(write(in_yaml.replace("mytools", "my_tools")))["researcher"]
    assert describe(load_agents("my_agents:researcher")["researcher"]) == describe(from_file)


def test_every_type_that_a_client_returns_is_exported():
    def own_types(hint):
        if getattr(hint, "__module__", "").startswith("celeriac.") and inspect.isclass(hint):
            yield hint
        for argument in typing.get_args(hint):
            yield from own_types(argument)

    returned = {
        kind
        for owner in (celeriac.Client, celeriac.Run, celeriac.Session, celeriac.AsyncClient)
        for name, method in inspect.getmembers(owner, inspect.isfunction)
        if not name.startswith("_")
        for kind in own_types(typing.get_type_hints(method)["return"])
    }
    assert celeriac.Overview in returned
    assert {kind.__name__ for kind in returned} <= set(celeriac.__all__)
    assert all(getattr(celeriac, name) for name in celeriac.__all__)
    assert celeriac.__version__ == version("celeriac")


def test_defining_an_agent_loads_neither_yaml_nor_redis():
    code = (
        "import sys, celeriac; assert 'pydantic' not in sys.modules; celeriac.Agent(id='a', model='o1');"
        "assert not {'yaml', 'redis'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_register_tasks_takes_its_agents_under_either_name(write, monkeypatch):
    loaders = []
    monkeypatch.setattr(bootsteps, "attach", lambda app, load: loaders.append(load))
    os.environ["CELERIAC_REDIS_URL"] = "redis://127.0.0.1:1/0"  # Nothing connects before a step runs.
    register_tasks(None, agents_file=write("agents: [{id: filed, model: o1}]"))
    register_tasks(None, agents=make())
    assert [list(load().agents) for load in loaders] == [["filed"], ["a"]]
    with pytest.raises(TypeError, match="either agents or agents_file"):
        register_tasks(None)
