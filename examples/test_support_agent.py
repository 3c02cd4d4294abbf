"""Tests the agent, with its real agents file and tool, against a scripted model."""

import json
from pathlib import Path

from celeriac.testing import Call, ScriptedModel, in_process

AGENTS = Path(__file__).with_name("agents.yaml")


def test_model_hears_of_a_wrong_number_and_then_gets_the_order(monkeypatch):
    script = [Call("find_order", {"number": 50}), Call("find_order", {"number": 5}), "It is packed."]
    with ScriptedModel(script) as model:
        monkeypatch.setenv("MODEL_URL", model.base_url)
        with in_process(AGENTS) as client:
            monkeypatch.setattr("shop.ORDERS", {5: {"item": "kettle", "status": "packed"}})
            result = client.submit("support", "Where is my kettle?").result(timeout=30)

    assert (result.status, result.content) == ("completed", "It is packed.")
    wrong, right = (request["messages"][-1]["content"] for request in model.requests[1:])
    assert wrong == "Error: There is no order 50"
    assert json.loads(right) == {"item": "kettle", "status": "packed"}
