"""What a job can be given, and finding and mending many runs, on real workers."""

import csv
import io
import json
import os
import pty

import pytest

from celeriac.testing import Call, Failure
from celeriac_workers.cli import bulk
from tests.attachments.files import png
from tests.cli.shell import Shell
from tests.support.servers import wait_until

SECRET = "hunter2hunter2"
ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
AGENTS = [
    {"id": "clerk", "tools": ["tests.cli.tools:TOOLS"]},
    {"id": "patient", "model": {"max_retries": 1, "retry_seconds": 600}},
]


@pytest.fixture(scope="module")
def lab(make_module_lab):
    return make_module_lab(AGENTS, "all")


@pytest.fixture
def cli(lab, tmp_path):
    with Shell(
        tmp_path, CELERIAC_REDIS_URL=lab.env["CELERIAC_REDIS_URL"], CELERIAC_NAMESPACE=lab.namespace
    ) as shell:
        yield shell


def repeat(request):
    return request["messages"][-1]["content"]


def call_then_repeat(name, **arguments):
    return lambda request: (
        repeat(request) if request["messages"][-1]["role"] == "tool" else [Call(name, arguments)]
    )


def test_flags_reach_the_tool_the_model_and_the_result(lab, cli):
    lab.script(call_then_repeat("measure_token"))
    (cli.folder / "deps.json").write_text(json.dumps({"token": SECRET}), "utf-16")
    flags = "--metadata", "a=b=c", "--metadata", "d=", "--instructions", "In French.", "--priority", -2
    more = "--fairness-key", "k", "--limits", "max_tool_calls=5", "--deps-file", "deps.json"
    done = cli.run("submit", "clerk", "Go", "--wait", "--json", *flags, *more)
    result = json.loads(done.stdout)
    assert (result["content"], result["metadata"]) == (str(len(SECRET)), {"a": "b=c", "d": ""})
    assert "In French." in lab.requests[0]["messages"][0]["content"]
    assert SECRET not in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["submit", "a", "Hi", "--deps", "{token:", f"{SECRET}}}"], "--deps: not valid JSON"),
        (["submit", "a", "Hi", "--deps", f'"{SECRET}"'], "must be a JSON object"),
        (["submit", "a", "Hi", "--deps-file", f'{{"token": "{SECRET}"}}'], "a file's path"),
        (["submit", "a", "--deps-file", "-"], "cannot give both"),
        (["submit", "a", "Hi", "--metadata", "a"], "KEY=VALUE"),
        (["cancel", "--yes"], "Give a run's id"),
        (["retry", "id", "--agent", "a"], "not both"),
    ],
)
def test_bad_flags_are_named_and_deps_is_never_quoted(shell, args, cause):
    refusal = shell.refusal(*args)
    assert cause in refusal and SECRET not in refusal


def test_a_sheet_comes_back_whole_beside_its_results_with_no_formula(lab, cli):
    lab.script(repeat)
    own = {"status": "=1+1", "long": "é" * 600, **{f"c{n}": str(n) for n in range(20)}}
    sheet = ";".join(["prompt", *own]) + "\r\n" + ";".join(['"@a\nb"', *own.values()])
    args = "submit", "clerk", "--batch", "-", "--wait"
    done = cli.run(*args, stdin=sheet.encode("cp1252"))
    result = json.loads(done.stdout)
    assert (result["columns"], len(result["metadata"]), result["content"]) == (own, 16, "@a\nb")
    assert "Windows-1252" in done.stderr and "do not fit in metadata" in done.stderr
    printed = cli.run(*args, "--csv", stdin=sheet.encode(), **ASCII).stdout
    (row,) = csv.DictReader(io.StringIO(printed.removeprefix("\ufeff")), delimiter=";")
    assert (
        row.items() >= {**own, "status": "'=1+1", "content": "'@a\nb", "result_status": "completed"}.items()
    )


def test_files_are_attached_by_flag_and_from_beside_the_batch(lab, cli):
    lab.script(lambda _: "Seen")
    (cli.folder / "in").mkdir()
    for name in ("flag.png", "in/a.png", "in/b.png"):
        (cli.folder / name).write_bytes(png())
    (cli.folder / "in/jobs.csv").write_text('prompt,attachments\n,"a.png\nb.png"\nLook,\n')
    (cli.folder / "in/jobs.jsonl").write_text('{"prompt": "Look", "attachments": ["b.png"]}')
    names = []
    for source in (["Look"], ["--batch", "in/jobs.csv"], ["--batch", "in/jobs.jsonl"]):
        printed = cli.run("submit", "clerk", *source, "--attach", "flag.png", "--wait", "--json").stdout
        for result in map(json.loads, printed.splitlines()):
            prompt = lab.client.session(result["session_id"]).transcript()[0]
            names.append([each.name for each in prompt.attachments])
    assert names == [["flag.png"], ["a.png", "b.png"], ["flag.png"], ["b.png"]]


def test_accents_pass_both_ways_in_an_ascii_locale(lab, cli):
    lab.script(repeat)
    assert cli.run("submit", "clerk", "Zoë", "--wait", **ASCII).stdout == "Zoë\n"
    assert repeat(lab.requests[0]) == "Zoë"


def test_every_failed_match_is_retried_past_one_that_cannot_be(lab, cli):
    lab.script(lambda _: Failure(400, "No"))
    stuck, *others = (lab.run("clerk", metadata={"case": "retry"})[0] for _ in range(3))
    unrelated, _ = lab.run("clerk", session_id=stuck.session_id)
    filters = "--metadata", "case=retry", "--agent", "clerk", "--status", "failed"
    assert [info["id"] for info in cli.json("runs", *filters, "--before", others[0].id)] == [stuck.id]
    lab.script(repeat)
    assert "3 runs match. Nothing was changed" in cli.refusal("retry", *filters)
    assert not lab.requests
    report = cli.run("retry", *filters, "--yes", status=1).stderr
    assert f"{stuck.id} cannot be retried" in report and "Resumed 2 runs" in report
    assert [run.result(60).status for run in (*others, unrelated)] == ["completed", "completed", "failed"]


def test_cancelling_every_page_of_matches_starts_none_of_them(lab, monkeypatch):
    lab.script(call_then_repeat("ask"))
    runs = [lab.client.submit("clerk", "Go", session_id="line", metadata={"case": "line"}) for _ in range(7)]
    wait_until(runs[0].pending_calls)
    monkeypatch.setattr(bulk, "PAGE", 2)
    bulk.cancel_all(lab.client, bulk.Filters(metadata={"case": "line"}), confirmed=True)
    assert {run.status() for run in runs} == {"cancelled"}
    assert [run.info().started_at for run in runs[1:]] == [None] * 6 and len(lab.requests) == 1


def test_a_terminal_is_asked_before_delayed_runs_are_cancelled(lab, cli):
    label = "--metadata", "case=later"
    ids = [
        cli.run("submit", "clerk", "Go", *label, *wait).stdout.strip()
        for wait in (["--countdown", 900], ["--eta", "2100-01-01"])
    ]
    assert "It waits to start" in cli.run("status", ids[0]).stdout
    for answer, exit_status, left in ((b"\n", 1, "queued"), (b"y\n", 0, "cancelled")):
        ours, theirs = pty.openpty()
        os.write(ours, answer)
        assert cli.start("cancel", *label, terminal=theirs).wait(60) == exit_status
        assert b"2 runs match. Cancel them all?" in os.read(ours, 4096)
        assert {lab.client.run(each).status() for each in ids} == {left}
        os.close(ours)
        os.close(theirs)


def test_deferred_calls_are_shown_and_resolved(lab, cli):
    lab.script([Call("ask", {}), Call("ask", {})], "Done")
    run = lab.client.submit("clerk", "Go", metadata={"ticket": "T-1"})
    watch = cli.start("watch", run.id)
    wait_until(lambda: len(run.pending_calls()) == 2)
    first, second = sorted(call.execution_id for call in run.pending_calls())
    shown = cli.run("status", run.id).stdout
    assert "ticket=T-1" in shown and "result of a deferred call" in shown and f"{first} ask()" in shown
    watch.expect(f"celeriac resolve {run.id} {second}")
    cli.run("resolve", run.id, first, "Blue")
    cli.run("resolve", run.id, second, "--error", "Nobody knows")
    assert watch.wait(60) == 0
    assert [each["content"] for each in lab.requests[-1]["messages"][-2:]] == ["Blue", "Error: Nobody knows"]
    steps = cli.json("inspect", run.id)["steps"]
    assert [step["outcome"] for step in steps if step["kind"] == "deferred"] == ["success", "error"]


@pytest.mark.parametrize("words", [["The chart"], []], ids=["with text", "alone"])
def test_deferred_call_is_resolved_with_files(lab, cli, words):
    lab.script([Call("ask", {})], "Done")
    (cli.folder / "chart.png").write_bytes(png())
    run = lab.client.submit("clerk", "Go")
    (call,) = wait_until(run.pending_calls)
    cli.run("resolve", run.id, call.execution_id, *words, "--attach", "chart.png")

    assert run.result(60).content == "Done"
    answer = lab.client.session(run.session_id).transcript()[2]
    assert (answer.text, [each.name for each in answer.attachments]) == ("".join(words), ["chart.png"])


def test_a_call_is_approved_with_other_arguments(lab, cli):
    lab.script(call_then_repeat("echo_approved", text="theirs"))
    run = lab.client.submit("clerk", "Go")
    (approval,) = wait_until(run.pending_approvals)
    cli.run("approve", run.id, approval.execution_id, "--args", '{"text": "mine"}')
    assert "mine" in run.result(60).content


def test_status_gives_the_reason_for_a_retry(lab, cli):
    lab.script(lambda _: Failure(503, "Out to lunch"))
    run = lab.client.submit("patient", "Go")
    wait_until(lambda: "Out to lunch" in cli.run("status", run.id).stdout.partition("The last reason:")[2])
    assert run.cancel()


def test_check_warns_once_of_an_unknown_window(shell):
    (shell.folder / "a.yaml").write_text("agents: [{id: a, model: 'ollama:unheard-of'}]")
    warnings = shell.run("check", "a.yaml").stderr
    assert warnings.count("context_window") == 1 and "unheard-of" in warnings
