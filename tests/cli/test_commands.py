import json
import signal
import subprocess
import sys
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.cli.shell import request
from tests.support.servers import free_port, wait_until


def calls(*pairs):
    return json.dumps({"calls": pairs})


def test_help_imports_no_heavy_library():
    code = "import sys, celeriac_workers.cli; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"celery", "redis", "pydantic", "httpx", "flower", "rich.console"}


def test_check_resolves_settings_with_no_server_and_shows_no_secret(project):
    (agent,) = project.json("check", "agents.json")["agents"]
    assert agent["limits"]["max_tool_calls"] == 100
    assert agent["resolved"]["trigger_tokens"] == 80_000 and "echo" in agent["resolved"]["tool_names"]
    plain = project.run("check", "agents.json").stdout
    assert "X-Api-Key" in plain and project.key not in plain + str(agent)
    assert not (project.folder / ".celeriac").exists()


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["check", "absent.yaml"], "absent.yaml"),
        (["run", "agents.json", "Hi", "--agent", "nobody"], "It has: helper"),
        (["run", "agents.json", "Hi", "--model", "antropic:claude"], "anthropic"),
        (["run", "agents.json", " "], "prompt is empty"),
        (["submit", "agents.json", "Hi"], "not a file"),
        (["status"], "No Redis to use"),
        (["flower", "--host", "0.0.0.0"], "needs a password"),
    ],
)
def test_bad_usage_is_one_line_and_starts_nothing(project, args, cause):
    assert cause in project.refusal(*args)
    assert not (project.folder / ".celeriac").exists()


def test_a_redis_url_in_dotenv_is_refused_and_not_ignored(project):
    (project.folder / ".env").write_text(f"MY_KEY=k\nCELERIAC_REDIS_URL=redis://127.0.0.1:{free_port()}")
    assert "Export it" in project.refusal("run", "agents.json", "Hi")


def test_a_redis_that_is_down_is_one_line_without_its_password(shell):
    url = f"redis://:hunter2hunter2@127.0.0.1:{free_port()}/0"
    refusal = shell.refusal("submit", "helper", "Hi", CELERIAC_REDIS_URL=url)
    assert "Cannot use Redis at 127.0.0.1" in refusal and "hunter2" not in refusal
    assert shell.refusal("flower", "--port", 0, CELERIAC_REDIS_URL=url) == refusal
    assert "Unhealthy" in shell.run("health", status=1, CELERIAC_REDIS_URL=url).stdout


def test_a_job_waits_in_a_stopped_home_until_up_runs_it_and_sigterm_leaves_no_process(project):
    (project.folder / ".celeriac/valkey").mkdir(parents=True)
    submitted = project.run("submit", "helper", "Hi")
    assert "No worker is running" in submitted.stderr
    assert "celeriac.turns has work and no worker" in project.run("status").stdout
    process = project.start("up", "agents.json", "--port", 0)
    process.expect("Ready")
    assert project.run("watch", submitted.stdout.strip()).stdout == "scripted heard: Hi\n"
    process.send_signal(signal.SIGTERM)
    assert (process.wait(60), project.processes()) == (0, [])
    assert "Traceback" not in process.output()


def test_an_exported_session_starts_another_once_for_each_key(up):
    first = up.client.submit("helper", calls(["echo", {"text": "é\ud800"}]))
    first.result(60)
    up.run("export", first.id, "--output", "old.json")
    args = "submit", "helper", "--history", "old.json", "--session", "copy", "--idempotency-key", "k"
    submitted = up.json(*args, stdin="Grüße".encode("utf-16"))
    assert up.json(*args, "Grüße", "--wait")["run_id"] == submitted["run_id"]
    *old, _, answer = up.json("export", "copy")
    assert old == json.loads((up.folder / "old.json").read_text())
    assert (len(old), answer["content"]) == (4, "scripted heard: Grüße")
    assert "No session or run" in up.refusal("export", "nothing")


def test_a_batch_gives_results_in_order_and_a_repeat_runs_nothing_twice(up):
    lines = ['"one"', "", json.dumps({"prompt": '{"fail": "No"}'}), '{"prompt": "three", "session": "named"}']
    (up.folder / "jobs.jsonl").write_text("\n".join(lines))
    args = "submit", "helper", "--batch", "jobs.jsonl", "--idempotency-key", "batch"
    ids = up.run(*args).stdout.split()
    results = [json.loads(line) for line in up.run(*args, "--wait", status=1).stdout.splitlines()]
    assert [result["run_id"] for result in results] == ids
    assert [result["content"] for result in results] == ["scripted heard: one", "", "scripted heard: three"]
    assert results[2]["session_id"] == "named"


def test_waiting_calls_are_listed_decided_and_steered(up, model):
    run = up.client.submit("helper", calls(*(["echo_approved", {"text": text}] for text in "abc")))
    wait_until(lambda: len(run.pending_approvals()) == 3)
    status = up.json("status", run.id)
    assert (status["status"], status["waiting_for"]) == ("waiting", "approval")
    first = status["pending_approvals"][0]["execution_id"]
    assert first in up.refusal("approve", run.id)
    up.run("steer", run.id, "Be brief")
    up.run("deny", run.id, first, "--reason", "Not that one")
    up.run("approve", run.id, "--all")
    events = [json.loads(line) for line in up.run("watch", run.id, "--json").stdout.splitlines()]
    assert (events[0]["type"], events[-1]["data"]["content"]) == ("run_started", "scripted heard: Be brief")
    denied, *rest = (message["content"] for message in model.requests[-1]["messages"][-4:])
    assert "Not that one" in denied and rest == ["b", "c", "Be brief"]


def test_cancel_ends_a_watch_with_status_1(up):
    run = up.client.submit("helper", calls(["echo_approved", {"text": "a"}]))
    watch = up.start("watch", run.id)
    watch.expect(f"celeriac approve {run.id}")
    up.run("cancel", run.id)
    assert (watch.wait(60), run.status()) == (1, "cancelled")


def test_retry_calls_the_model_again(up, model):
    run = up.client.submit("helper", '{"fail": "again"}')
    run.result(60)
    before = len(model.requests)
    up.run("retry", run.id)
    assert (run.result(60).status, len(model.requests)) == ("failed", before + 1)
    assert "nothing" in up.refusal("retry", "nothing")


def test_inspect_shows_overlapping_tools_and_context_against_the_trigger(up):
    run = up.client.submit("helper", calls(*(["wait_for", {"gate": gate}] for gate in "xy")))
    wait_until(lambda: sum(event.type == "tool_call" for event in run.events(follow=False)) == 2)
    assert up.run("inspect", run.id).stdout.count("unfinished") == 2
    for gate in "xy":
        (up.folder / f"{gate}.gate").touch()
    run.result(60)
    report = up.json("inspect", run.id)
    assert [step["kind"] for step in report["steps"]] == ["turn", "tool", "tool", "turn"]
    _, one, other, _ = report["steps"]
    assert max(one["start"], other["start"]) < min(one["end"], other["end"])
    assert [turn["trigger_tokens"] for turn in report["turns"]] == [80_000] * 2
    assert all(turn["usage"]["cost"] > 0 for turn in report["turns"])


def test_status_health_and_metrics_report_the_same_deployment(up):
    up.client.submit("helper", "Hi").result(60)
    process = up.start("metrics", "--port", 0)
    text = request(process.expect(r"Metrics: (http://127.0.0.1\S+)\n")[1]).text
    process.terminate()
    families = text_string_to_metric_families(text)
    figures = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    status = up.json("status")
    assert figures["celeriac_tokens_total", "input"] == status["totals"]["input_tokens"] > 0
    assert figures["celeriac_runs_total", "completed"] == status["totals"]["runs_completed"]
    assert figures["celeriac_queue_workers", "celeriac.summaries"] == len(status["workers"]) == 1
    assert figures["celeriac_queue_depth", "celeriac.turns"] == 0
    assert "Healthy" in up.run("health").stdout
    assert "Unhealthy" in up.run("health", "--name", "another", status=1).stdout
    assert process.wait(60) == 0


def test_flower_with_no_password_is_local_read_only_and_shows_no_password(up):
    assert urlsplit(up.flower).hostname == "127.0.0.1"
    worker = next(name for name in [each.name for each in up.client.overview().workers] if "@run" not in name)
    wait_until(lambda: "conf" in request(f"{up.flower}/api/workers").json().get(worker, ()))
    pages = [request(f"{up.flower}/{path}") for path in ("api/workers", "broker", f"worker/{worker}")]
    assert all(page.is_success and "access-control-allow-origin" not in page.headers for page in pages)
    assert urlsplit(up.url).password not in "".join(page.text for page in pages) + up.process.output()
    assert request(f"{up.flower}/api/worker/shutdown/{worker}", "POST").status_code == 403


def test_run_passes_its_metadata_and_instructions_on(up, model):
    flags = "--metadata", "from=run", "--instructions", "In French.", "--deps", '{"user": 7}'
    assert up.json("run", "agents.json", "Hi", *flags)["metadata"] == {"from": "run"}
    assert "In French." in model.requests[-1]["messages"][0]["content"]
