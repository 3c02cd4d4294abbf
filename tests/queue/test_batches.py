"""A batch's jobs each take about as long as one alone, so none runs into its time limit."""

import time

import pytest

from celeriac.testing import Call
from tests.faults.common import answer
from tests.support.lab import tool_results

JOBS = 100
# Served breadth first, four at a time, every job would last 7.5 s.
SECONDS, LIMIT = 0.3, 5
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
    runs = [lab.client.submit("batch", "Go") for _ in range(JOBS)]
    chats = [lab.client.submit("chat", "Hi"), lab.client.submit("batch", "Hi", priority=1)]

    assert {answer(run) for run in chats + runs} == {"Done."}
    assert max(chat.info().finished_at for chat in chats) < runs[JOBS // 2].info().finished_at
