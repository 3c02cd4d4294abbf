"""A batch's jobs each take about as long as one alone, so none runs into its time limit."""

import time

import pytest

from celeriac.testing import Call
from tests.faults.common import answer
from tests.support.lab import tool_results

JOBS = 100
# Served breadth first, four at a time, every job would last 7.5 s.
SECONDS, LIMIT = 0.3, 6.5
BOTTLENECKS = {
    "turn workers": ({"tools": "tests.queue.tools:PLAIN"}, {"all": 4}),
    "tool workers": ({"tools": "tests.queue.tools:PLAIN"}, {"turns": 64, "tools": 4}),
    "tool's limit": ({"tools": "tests.queue.tools:NARROW"}, {"all": 64}),
    "model's limit": ({"tools": "tests.queue.tools:PLAIN", "model": {"max_concurrency": 4}}, {"all": 64}),
}


@pytest.mark.parametrize("bottleneck", BOTTLENECKS)
def test_batch_completes_within_each_jobs_time_limit_and_lets_a_chat_pass(make_lab, bottleneck):
    settings, workers = BOTTLENECKS[bottleneck]
    in_model = bottleneck in ("turn workers", "model's limit")
    lab = make_lab([{"id": "batch", "limits": {"timeout_seconds": LIMIT}, **settings}, {"id": "chat"}])
    for role, concurrency in workers.items():
        lab.start_worker(role, concurrency=concurrency)

    def script(request):
        if request["model"] == "chat" or tool_results(request):
            return "Done."
        time.sleep(SECONDS * in_model)
        return Call("echo", {"text": "a", "seconds": SECONDS * (not in_model)})

    lab.script(script)
    assert answer(lab.client.submit("chat", "Hi")) == "Done."  # A worker's first step loads what it needs.
    runs = [lab.client.submit("batch", "Go") for _ in range(JOBS)]
    chats = [lab.client.submit("chat", "Hi"), lab.client.submit("batch", "Hi", priority=1)]

    assert {answer(run) for run in chats + runs} == {"Done."}
    assert max(chat.info().finished_at for chat in chats) < runs[JOBS // 2].info().finished_at


def test_batch_whose_delegate_is_the_bottleneck_starts_a_few_runs_at_a_time(make_lab):
    writer = {"id": "writer", "model": {"max_concurrency": 4}}
    lab = make_lab([{"id": "lead", "delegates": ["writer"]}, writer])
    lab.start_worker(concurrency=64)

    def script(request):
        if request["model"] == "lead" and not tool_results(request):
            return Call("delegate_to_agent", {"target_agent": "writer", "prompt": "Write"})
        time.sleep(2 * SECONDS * (request["model"] == "writer"))
        return "Done."

    lab.script(script)
    runs = [lab.client.submit("lead", "Go") for _ in range(60)]

    assert {answer(run) for run in runs} == {"Done."}
    spans = [(info.started_at, info.finished_at) for info in (run.info() for run in runs)]
    assert max(sum(start <= moment < end for start, end in spans) for moment, _ in spans) < 40
