"""Agents that are written in code, on real workers."""

import json
import re

from celeriac.testing import ScriptedModel
from tests.docs.pages import README
from tests.docs.script import Script

CLERK = """
from celeriac import Agent
from shop import stock

print("imported")
clerk = Agent(
    id="clerk",
    instructions="You answer questions about our stock.",
    model=%r,
    tools=[stock],
    limits={"max_tool_calls": 50, "max_parallel_tools": 4},
)
"""
TEAM = """
import os
from pathlib import Path

from pydantic import BaseModel

from celeriac import Agent, EstimatingCounter
from celeriac_tasks.providers.adapters.openai_chat import OpenAIChat
from tests.support.toolbox import TOOLS


def build(server):
    class Own(OpenAIChat):
        pass

    class Count(BaseModel):
        tents: int

    model = {**server, "provider": Own, "headers": {"X-Api-Key": os.environ["MY_KEY"]}}
    counter = Agent(id="counter", model=model, output=Count, output_repairs=0)
    return Agent(
        name="boss",
        model=model,
        tools=TOOLS,
        delegates=counter,
        hooks=lambda event: Path(f"{event.type}.seen").touch(),
        context={"token_counter": EstimatingCounter(), "strategy": "custom", "compress": lambda m, *_: m},
    )


boss = build(%r)
"""


def test_the_readmes_agent_runs_from_code(shell):
    (shell.folder / "shop.py").write_text(re.findall(r"# shop.py\n(.*?)```", README.read_text(), re.S)[0])
    with ScriptedModel(Script()) as model:
        (shell.folder / "my_agents.py").write_text(CLERK % model.config())
        assert shell.json("check", "my_agents:clerk")["agents"][0]["tools"] == ["shop:stock"]
        assert shell.run("run", "my_agents:clerk", "Do we have tents?").stdout == "We have 2 in stock.\n"
        shell.start("worker", "my_agents.py:clerk").expect("imported")
        assert shell.run("submit", "clerk", "And stoves?", "--wait").stdout == "We have 0 in stock.\n"
    assert "Did you mean 'clerk'?" in shell.run("check", "my_agents:clark", status=2).stderr


def test_objects_work_under_another_model_and_beside_another_run(project, model):
    (project.folder / "team.py").write_text(TEAM % model.config())
    first = project.start("run", "team:boss", json.dumps({"calls": [["wait_for", {"gate": "go"}]]}))
    first.expect("wait_for")

    task = {"target_agent": "counter", "prompt": "Count"}
    second = project.json("run", "team:boss", json.dumps({"calls": [["delegate_to_agent", task]]}))
    assert "answer: Invalid JSON" in second["content"]
    assert '"tents"' in model.requests[-2]["messages"][0]["content"]

    order = json.dumps({"fail": f"Bad key {project.key}"})
    third = project.run("run", "team:boss", order, "--model", "other", status=1)
    assert model.requests[-1]["model"] == "other"
    assert "Bad key ***" in third.stderr and project.key not in third.stderr

    (project.folder / "go.gate").touch()
    assert first.wait(60) == 0
    assert (project.folder / "run_started.seen").exists()
    assert project.processes() == []


def test_the_model_option_serves_an_agent_that_has_none(shell, model):
    (shell.folder / "agents.yaml").write_text("agents: [{name: plain}]")
    done = shell.run("run", "agents.yaml", "Hi", "--model", "openai:mine", "--base-url", model.base_url)
    assert done.stdout == "mine heard: Hi\n"
