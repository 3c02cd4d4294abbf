import json
import os
import pty
import select
import signal

import pytest

from celeriac.testing import Call, ScriptedModel
from tests.support.servers import wait_until

WAIT = json.dumps({"calls": [["wait_for", {"gate": "go"}]]})
HOSTILE = "[bold red]a[/nope] :smile: \x1b]0;title\x07\x1b[2J\x00\x9b\ud800\rz"
SHOWN = r"[bold red]a[/nope] :smile: \x1b]0;title\x07\x1b[2J\x00\x9b\ud800\rz"


def test_a_session_goes_on_after_a_restart_on_another_model_and_nothing_stays_running(project, model):
    first = project.run("run", "agents.json", "My name is Ada", "--session", "s{1}:*")
    assert first.stdout == "scripted heard: My name is Ada\n"
    assert "turn 1" in first.stderr and r"\x1b[2Jimported" in first.stderr
    assert project.processes() == []

    second = project.json("run", "agents.json", "--session", "s{1}:*", "--model", "other", stdin=b"Who?\r\n")
    assert (second["status"], second["content"]) == ("completed", "other heard: Who?")
    sent = [message["content"] for message in model.requests[-1]["messages"]]
    assert sent == ["Cost: ${PRICE}", "My name is Ada", first.stdout.strip(), "Who?"]
    assert [info["status"] for info in project.json("runs")] == ["completed"] * 2
    assert project.processes() == []


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, "cancelled"), (signal.SIGKILL, "running")])
def test_a_stopped_run_leaves_no_process(project, number, status):
    process = project.start("run", "agents.json", WAIT)
    process.expect("wait_for")
    os.killpg(process.pid, number)
    assert process.wait(60) == (130 if number == signal.SIGINT else -number)
    wait_until(lambda: not project.processes(), timeout=0 if number == signal.SIGINT else 30)
    assert "Traceback" not in process.output()
    assert [info["status"] for info in project.json("runs")] == [status]


def test_two_runs_in_one_home_keep_their_own_agents_and_their_server(project):
    other = json.loads((project.folder / "agents.json").read_text())
    other["agents"][0]["model"]["name"] = "second"
    (project.folder / "other.json").write_text(json.dumps(other))
    slow, quick = project.start("run", "agents.json", WAIT), project.start("run", "other.json", "Hi")
    assert quick.wait(90) == 0 and "second heard: Hi" in quick.output()
    (project.folder / "go.gate").touch()
    assert slow.wait(60) == 0 and "\ngo\n" in slow.output()
    assert project.processes() == []


def test_the_files_that_init_writes_run_on_a_redis_with_no_workers(shell, redis_server):
    script = [Call("count_words", {"text": "one two three"}), "Three."]
    with ScriptedModel(script) as model:
        shell.run("init", "new", "--model", "openai:gpt-4o", "--base-url", model.base_url)
        env = {"CELERIAC_REDIS_URL": redis_server.url, "CELERIAC_NAMESPACE": "from-init"}
        assert shell.run("run", "new/agents.yaml", "Count", **env).stdout == "Three.\n"
    assert model.requests[-1]["messages"][-1]["content"] == "3"
    assert not (shell.folder / ".celeriac").exists()
    assert "Nothing was written" in shell.refusal("init", "new")


def test_the_demo_gives_its_job_to_the_model_that_is_named(shell):
    with ScriptedModel([Call("read_file", {"path": "errors.py"}), "Read."]) as model:
        done = shell.run("demo", "--model", "openai:real", "--base-url", model.base_url)
    assert done.stdout == "Read.\n" and "scripted" not in done.stderr
    assert model.requests[-1]["model"] == "real"
    assert "class MessageError" in model.requests[-1]["messages"][-1]["content"]


def test_a_tool_that_cannot_be_imported_is_one_line_and_leaves_nothing(project):
    (project.folder / "tasks.py").write_text("import no_such_module")
    assert "no_such_module" in project.refusal("run", "agents.json", "Hi")
    assert project.processes() == []


def test_a_model_override_holds_for_its_job_alone_beside_running_workers(up, model):
    model.requests.clear()
    process = up.start("run", "agents.json", WAIT.replace("go", "both"), "--model", "openai:mine")
    process.expect("wait_for")
    others = [up.client.submit("helper", "Hi") for _ in range(6)]
    assert {run.result(60).content for run in others} == {"scripted heard: Hi"}
    (up.folder / "both.gate").touch()
    assert process.wait(60) == 0
    assert [body["model"] for body in model.requests if "both" in str(body)] == ["mine", "mine"]


def test_text_from_models_and_tools_cannot_drive_the_terminal(up):
    calls = [[HOSTILE, {"text": HOSTILE}], ["echo", {"text": json.dumps(HOSTILE)}]]
    done = up.run("run", "agents.json", json.dumps({"calls": calls}))
    assert "Using the running workers" in done.stderr
    assert done.stdout == SHOWN + "\n"
    run_id = up.client.runs(1)[0].id
    drawn = up.run("inspect", run_id).stdout
    assert "[bold red]a[/nope] :smile:" in drawn and "[bold red]a[/nope] :smile:" in done.stderr
    assert (done.stderr + drawn + up.run("status", run_id).stdout).replace("\n", "").isprintable()
    assert up.json("status", run_id)["content"] == HOSTILE


def test_a_failed_run_exits_with_1_and_its_error_hides_the_key(up):
    done = up.run("run", "agents.json", json.dumps({"fail": f"Bad key {up.key}"}), "--json", status=1)
    assert json.loads(done.stdout)["status"] == "failed"
    assert "Bad key ***" in done.stderr
    assert up.key not in done.stdout + done.stderr + up.process.output()


def test_on_a_terminal_each_approval_is_a_question(up):
    calls = [["echo_approved", {"text": "first"}], ["echo_approved", {"text": "second"}]]
    ours, theirs = pty.openpty()
    process = up.start("run", "agents.json", json.dumps({"calls": calls}), terminal=theirs, TERM="xterm")
    screen = b""

    def shows(text, times=1):
        nonlocal screen
        if select.select([ours], [], [], 0)[0]:
            screen += os.read(ours, 65536)
        return screen.count(text) >= times

    for question, times, answer in [(b"[y/n]", 1, b"y"), (b"[y/n]", 2, b"n"), (b"Reason", 1, b"Too risky")]:
        wait_until(lambda question=question, times=times: shows(question, times))
        os.write(ours, answer + b"\n")
    wait_until(lambda: shows(b"completed"))
    assert process.wait(60) == 0
    os.close(ours)
    os.close(theirs)
    transcript = up.client.session(up.client.runs(1)[0].session_id).transcript()
    allowed, refused = (message.text for message in transcript if message.role == "tool")
    assert allowed == "first" and "Too risky" in refused
