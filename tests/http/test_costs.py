"""What a request may cost the server: a client's schema, and polls of a long run."""

import asyncio
import json
import socket

import pytest

from celeriac.testing import Call
from celeriac_workers.http import schemas
from celeriac_workers.http.responses.replay import Replay
from tests.http.common import gate
from tests.support.servers import wait_until


def asking_for(schema):
    format_ = {"type": "json_schema", "name": "x", "schema": schema}
    return {"model": "clerk", "input": "Go", "text": {"format": format_}}


def test_an_endless_check_fails_its_response_for_good_and_later_checks_work(mount, lab, monkeypatch):
    lab.script(lambda _: json.dumps("a" * 60 + "!"))
    client = mount()
    monkeypatch.setattr(schemas, "CHECK_SECONDS", 0.1)
    response = client.post("/responses", json=asking_for({"pattern": "^(a+)+$"})).json()
    assert response["status"] == "failed" and "takes more than 0.1 s" in response["error"]["message"]

    monkeypatch.setattr(schemas, "CHECK_SECONDS", 0.2)
    assert client.get(f"/responses/{response['id']}").json()["error"] == response["error"]
    fitting = {"$ref": "#/$defs/Word", "$defs": {"Word": {"pattern": "^(?!b)a+!$"}}}
    assert client.post("/responses", json=asking_for(fitting)).json()["status"] == "completed"


def test_no_reference_is_fetched():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/schema"
        for schema in ({"$ref": url}, {"$dynamicRef": url}, {"$id": url, "items": {"$ref": "other"}}):
            assert "nothing is fetched" in asyncio.run(schemas.fault_of(schema))
            assert "cannot be applied" in asyncio.run(schemas.misfit_of("[1]", schema))
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


@pytest.mark.parametrize("asks", [False, True])
def test_polls_replay_a_run_again_only_once_its_response_has_ended(mount, lab, monkeypatch, asks):
    gates, waits = zip(gate(), gate(), gate(), strict=True)
    delegate = Call("delegate_to_agent", {"target_agent": "clerk", "prompt": "Go"})
    last = Call("echo_approved", {"text": "a"}) if asks else "Third."
    lab.script(delegate, waits[0], "First.", delegate, waits[1], "Second.", delegate, waits[2], last, "Done.")
    run = lab.client.submit("lead", "Go")
    replays, replay = [], Replay.response
    monkeypatch.setattr(Replay, "response", lambda self: replays.append(self) or replay(self))

    with mount() as client:

        def status():
            return client.get(f"/responses/resp_{run.id}").json()["status"]

        for number, name in enumerate(gates):
            wait_until(lambda number=number: len(lab.requests) == 3 * number + 2)
            assert (status(), len(replays)) == ("in_progress", 1)
            lab.open_gate(name)
        wait_until(lambda: status() == "completed")
    assert len(replays) == 2 and len(run.pending_approvals()) == asks
    run.cancel()
