"""Child runs and structured answers, on one worker that can do one thing at a time."""

import pytest

from celeriac import NotFoundError, Usage
from celeriac.testing import Call, Failure, Reply
from tests.support.lab import events_of, tool_results
from tests.support.servers import wait_until

TOOLS = ["tests.support.toolbox:TOOLS"]
AGENTS = [
    {
        "id": "lead",
        "tools": TOOLS,
        "delegates": ["writer", "level1"],
        "limits": {"max_parallel_tools": 2},
        "compress_tool_results": True,
        "max_tool_output_chars": 1000,
    },
    {"id": "writer", "instructions": "Write.", "tools": TOOLS, "delegates": ["lead"]},
    *({"id": f"level{n}", "delegates": [f"level{n + 1}"]} for n in (1, 2, 3)),
    {"id": "level4"},
    {"id": "typed", "instructions": "Extract.", "output": "shapes:Invoice", "output_repairs": 1},
]
SHAPES = """
import datetime, pydantic
class Invoice(pydantic.BaseModel):
    total: int
    due: datetime.date
"""


@pytest.fixture(scope="module")
def lab(make_module_lab):
    lab = make_module_lab(AGENTS)
    (lab.folder / "shapes.py").write_text(SHAPES)
    lab.start_worker(concurrency=1)
    return lab


def delegate(agent, prompt="Do it"):
    return Call("delegate_to_agent", {"target_agent": agent, "prompt": prompt})


def child_of(lab, run):
    return lab.client.run(wait_until(lambda: events_of(run, "delegation"))[0]["run_id"])


def test_parent_gets_the_whole_answers_of_two_children(lab):
    def script(request):
        if request["model"] == "writer":
            return Reply(request["messages"][-1]["content"] * 3000, usage=Usage(100, 10))
        steps = {0: [delegate("writer", "a"), delegate("writer", "b")], 2: [Call("echo", {"text": "x"})]}
        calls = steps.get(len(tool_results(request)), ())
        return Reply(None if calls else "Done.", calls, usage=Usage(1, 1))

    lab.script(script)
    run, result = lab.run("lead", "A secret of the parent")

    assert (result.content, result.tool_calls, result.usage.total_tokens) == ("Done.", 3, 226)
    assert tool_results(lab.requests[-1]) == ["a" * 3000, "b" * 3000, "x"]
    children = [[m["content"] for m in r["messages"]] for r in lab.requests if r["model"] == "writer"]
    assert children == [["Write.", "a"], ["Write.", "b"]]
    child = child_of(lab, run)
    assert child.info().parent_id == run.id
    lab.client.session(run.session_id).delete()
    with pytest.raises(NotFoundError):
        child.status()


@pytest.mark.parametrize(
    ("replies", "told"),
    [
        ([delegate("level2")], "not an agent that you can delegate to"),
        ([delegate("writer", " ")], "prompt is empty"),
        ([delegate("writer"), delegate("lead"), "Child."], "cycle: lead -> writer -> lead"),
        ([*(delegate(f"level{n}") for n in (1, 2, 3, 4)), "3", "2", "1"], "greatest depth, 3"),
        ([delegate("writer"), Failure(404, "No such model")], "did not complete"),
    ],
    ids=["not listed", "empty", "cycle", "too deep", "child fails"],
)
def test_delegation_that_cannot_work_gives_an_error_result(lab, replies, told):
    lab.script(*replies, "Done.")
    assert lab.run("lead")[1].content == "Done."
    assert any(told in text for request in lab.requests for text in tool_results(request))
    assert "level4" not in [request["model"] for request in lab.requests]


def test_childs_approval_shows_on_the_parent(lab):
    lab.script(delegate("writer"), Call("echo_approved", {"text": "a"}), "Child.", "Parent.")
    run = lab.client.submit("lead", "Go")
    [approval] = wait_until(run.pending_approvals)

    assert (run.status(), approval.run_id) == ("waiting", child_of(lab, run).id)
    run.approve(approval.execution_id)
    assert run.result(60).content == "Parent."


def test_cancel_reaches_delegated_runs(lab):
    lab.script(delegate("writer"), Call("wait_for", {"gate": "never"}))
    run = lab.client.submit("lead", "Go")
    child = child_of(lab, run)
    wait_until(lambda: lab.effects(child))
    run.cancel()

    assert child.status() == "cancelled"
    wait_until(lambda: lab.effects(child)[-1]["what"] == "cancelled")


def test_child_spends_its_parents_budget(lab):
    def script(request):
        call = delegate("writer") if request["model"] == "lead" else Call("echo", {"text": "a"})
        return Reply(calls=[call], usage=Usage(90, 10))

    lab.script(script)
    run, result = lab.run("lead", limits={"max_total_tokens": 400})
    assert (result.status, result.usage.total_tokens) == ("failed", 400)
    assert child_of(lab, run).status() == "cancelled"


def test_answer_is_validated_and_repaired(lab):
    lab.script('{"total": "lots"}', 'Here:\n```json\n{"total": "12", "due": "2027-01-31"}\n```')
    _, result = lab.run("typed")

    assert result.output == {"total": 12, "due": "2027-01-31"}
    instructions = lab.requests[0]["messages"][0]["content"]
    assert instructions.startswith("Extract.")
    assert '"required":["total","due"]' in instructions
    assert "due: Field required" in lab.requests[1]["messages"][-1]["content"]


def test_repairs_are_bounded(lab):
    lab.script(lambda request: "Not JSON")
    _, result = lab.run("typed")
    assert (result.status, result.output, len(lab.requests)) == ("failed", None, 2)
    assert "does not fit shapes:Invoice" in result.error
