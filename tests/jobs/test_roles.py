"""Each kind of step has its own queue, and nothing waits inside a worker."""

import pytest

from celeriac.testing import Call
from tests.support.lab import events_of, tool_results
from tests.support.servers import wait_until

AGENTS = [
    {
        "id": "reader",
        "tools": ["tests.support.toolbox:echo"],
        "hooks": ["tests.support.toolbox:record_event"],
        "limits": {"max_parallel_tools": 3},
        "context": {
            "trigger_tokens": 2500,
            "preserve_recent_turns": 1,
            "summary": {"model": {"name": "summarizer"}, "prompt_max_tokens": 1200, "max_tokens": 200},
        },
    },
    {"id": "quick"},
    {"id": "painter", "tools": ["painting:paint"]},
]
PAINTING = """
from celeriac import tool
@tool(queue="gpu")
def paint() -> str:
    return "painted"
"""


@pytest.fixture
def lab(make_lab):
    lab = make_lab(AGENTS)
    (lab.folder / "painting.py").write_text(PAINTING)
    rounds = iter(range(4))

    def script(request):
        if request["model"] == "reader" and (number := next(rounds, None)) is not None:
            return [Call("echo", {"text": f"page {number}.{n} ", "times": 150}) for n in range(3)]
        if request["model"] == "painter" and not tool_results(request):
            return Call("paint")
        return f"Answer of {request['model']}."

    lab.script(script)
    return lab


def queue(lab, name):
    return next(info for info in lab.client.overview().queues if info.name == f"{lab.namespace}.{name}")


def test_job_waits_for_a_summaries_worker_while_others_finish(lab):
    lab.start_workers("turns", "tools", concurrency=1)
    run = lab.client.submit("reader", "Read it all")
    wait_until(lambda: queue(lab, "summaries").depth)

    assert lab.run("quick")[1].content == "Answer of quick."
    assert lab.run("painter")[1].content == "Answer of painter."
    assert (run.status(), queue(lab, "summaries").workers, queue(lab, "gpu").workers) == ("running", 0, 1)
    assert "summarizer" not in [request["model"] for request in lab.requests]
    lab.start_worker("summaries")
    assert run.result(60).content == "Answer of reader."
    assert lab.client.session(run.session_id).summaries()[0] == "Answer of summarizer."


def test_one_worker_of_concurrency_one_finishes_everything(lab):
    lab.start_worker(concurrency=1)
    runs = [lab.client.submit(agent, "Go") for agent in ("reader", "painter", "quick")]

    assert [run.result(60).status for run in runs] == ["completed"] * 3
    assert events_of(runs[0], "summarization")[0]["chunks"] > 1
    assert {data["kind"] for data in events_of(runs[0], "summary_call")} == {"summarize", "merge"}
    assert lab.model.rejected == []
    spent = events_of(runs[0], "model_call") + events_of(runs[0], "summary_call")
    assert runs[0].result().usage.input_tokens == sum(data["usage"]["input_tokens"] for data in spent)
    wait_until(lambda: any(effect.get("type") == "run_finished" for effect in lab.effects(runs[0])))
    heard = [effect["type"] for effect in lab.effects(runs[0]) if effect["what"] == "hook"]
    assert heard.index("context_overflow") < heard.index("summary_call") < heard.index("summarization")
