"""Tests the agent, with its real agents file, tool and workers, against a scripted model."""

import json
import os
import subprocess
from pathlib import Path

from celeriac.testing import Call, ScriptedModel

AGENTS = Path(__file__).with_name("agents.yaml")


def ask(model, prompt, home):
    """Runs one job on an embedded server of its own, and returns the result."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("CELERIAC_")}
    env.update(MODEL_URL=model.base_url, CELERIAC_HOME=str(home))
    done = subprocess.run(["celeriac", "run", AGENTS, prompt, "--json"], env=env, stdout=subprocess.PIPE)
    return json.loads(done.stdout)


def test_model_hears_of_a_wrong_number_and_then_gets_the_order(tmp_path):
    script = [Call("find_order", {"number": 71}), Call("find_order", {"number": 17}), "It has shipped."]
    with ScriptedModel(script) as model:
        result = ask(model, "Where is my teapot?", tmp_path)

    assert (result["status"], result["content"]) == ("completed", "It has shipped.")
    wrong, right = (request["messages"][-1]["content"] for request in model.requests[1:])
    assert wrong == "Error: There is no order 71"
    assert json.loads(right) == {"item": "teapot", "status": "shipped"}
