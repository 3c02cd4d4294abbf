"""The benchmark's own checks, and Celeriac's side of it at a tiny size."""

import contextlib
import json
from collections import Counter

import pytest

from benchmarks import footprint
from benchmarks.compare import model, report
from benchmarks.compare.measure import Sample, measure
from benchmarks.compare.processes import Child
from benchmarks.compare.stack import Stack
from benchmarks.compare.workloads import (
    RECORD_CHARS,
    WORKLOADS,
    BenchmarkError,
    Workload,
    expected_answer,
    fetch,
)
from tests.support import release

TINY = Workload("tiny", jobs=2, turns=2, calls=3, weighed=True)
FOLLOWED = Workload("paced", jobs=3, turns=0, calls=0, delay=0.3, tokens=30, followed=True, concurrency=4)


def test_celeriac_runs_a_workload_and_a_wrong_answer_is_refused(tmp_path):
    with contextlib.ExitStack() as cleanup:
        stack = Stack(cleanup, "celeriac", cleanup.enter_context(Child("model")).receive(), tmp_path)
        used = measure(stack, TINY, stream=True).used
        with pytest.raises(BenchmarkError, match=r"wrong answer.*stream must be False"):
            measure(stack, TINY, stream=False)

    assert used["tasks"] == TINY.steps == 18
    assert used["commands"] > used["round_trips"] > TINY.steps
    assert min(used["stored"], used["logged"]) > 12 * RECORD_CHARS


@pytest.mark.parametrize("name", ["celeriac", "release"])
def test_paced_replies_are_followed_on_both_versions(tmp_path, name):
    if name == "release":
        release.require()
    with contextlib.ExitStack() as cleanup:
        stack = Stack(cleanup, name, cleanup.enter_context(Child("model")).receive(), tmp_path)
        sample = measure(stack, FOLLOWED, stream=True)

    assert sample.seconds > FOLLOWED.delay
    assert sample.used["tasks"] == FOLLOWED.jobs
    assert sample.peak_memory > 10_000_000


def ask(messages):
    request = {"model": "any", "messages": messages, "tools": [{"function": {"name": "fetch"}}]}
    reply = json.loads(model.respond(json.dumps(request).encode())[0].partition(b"\r\n\r\n")[2])
    return reply["choices"][0]["message"] if "choices" in reply else reply


def test_model_gives_the_expected_answer_only_for_the_real_tool_outputs():
    prompt = TINY.prompts(stream=False)[0]
    messages = [{"role": "system", "content": "Go"}, {"role": "user", "content": prompt}]
    while calls := (message := ask(messages)).get("tool_calls"):
        messages.append(message)
        for call in calls:
            output = fetch(**json.loads(call["function"]["arguments"]))
            messages.append({"role": "tool", "tool_call_id": call["id"], "content": output})
    *earlier, last = messages

    assert message["content"] == expected_answer(prompt)
    assert ask([*earlier, {**last, "content": fetch("another")}])["content"] != message["content"]
    assert "error" in ask([*earlier, {**last, "content": "cut short"}])
    assert "error" in ask([*earlier, {**last, "tool_call_id": "unknown"}])
    assert "error" in ask(earlier)


def test_ratios_are_of_medians_against_the_release_and_the_best_durable_peer():
    times = {
        "celeriac": [0.1, 2, 50],
        "release": [3, 3, 1],
        "langgraph": [1, 6, 6],
        "dbos": [4, 4, 90],
        "openai-agents": [1, 1, 1],
    }
    results = {
        (name, WORKLOADS["short"]): [Sample(each, Counter()) for each in times[name]] for name in times
    }
    text = "".join(report.comparison(results))
    assert "| release | 1.50 |" in text
    assert "| dbos | 2.00 |" in text
    assert "| langgraph | 3.00 |" not in text


def test_client_loads_neither_flower_nor_a_provider():
    assert footprint.heavy_modules("; ".join(footprint.IMPORTS)) == []
    assert footprint.heavy_modules("import flower") == ["flower"]
