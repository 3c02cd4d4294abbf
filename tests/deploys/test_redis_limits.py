"""A Redis that is full, and one whose clock steps back."""

from celeriac.store import scripts
from tests.faults.altered import altered_loader, altered_worker
from tests.faults.common import PLAIN, answer, call_the_prompt, messages_published
from tests.support.servers import RedisServer, wait_until

DAY = 24 * 3600


def test_full_redis_still_expires_sessions_and_ends_runs_at_their_deadline(make_lab, tmp_path):
    with RedisServer(tmp_path) as server, server.connect() as redis:
        env = {"CELERIAC_RETENTION_DAYS": str(4 / DAY)}
        lab = make_lab([PLAIN], url=server.url, lease=2, env=env)
        lab.start_worker("turns")
        lab.script(
            lambda request: (
                "Done." if request["messages"][-1]["content"] == "Go" else call_the_prompt(request)
            )
        )
        old, _ = lab.run("plain")
        overdue = lab.client.submit("plain", "echo_approved text=a", limits={"timeout_seconds": 3})
        stuck = lab.client.submit("plain", "echo text=a")
        wait_until(lambda: overdue.pending_approvals() and stuck.info().tool_calls)
        # Its message is lost, so that each sweep has something to publish, which a full Redis refuses.
        redis.config_set("maxmemory", 1)
        redis.delete(f"{lab.namespace}.tools")

        assert "Ran out of time" in overdue.result(60).error
        wait_until(lambda: {old.id, overdue.id}.isdisjoint(info.id for info in lab.client.runs()))
        assert stuck.status() == "running"
        lab.kill_workers()


def test_clock_that_steps_back_during_a_backlog_multiplies_no_message(make_lab, tmp_path, monkeypatch):
    def submit():
        return [lab.client.submit("plain", "echo text=a seconds=0.15") for _ in range(20)]

    monkeypatch.setattr(scripts, "load", altered_loader("settable_clock"))
    with RedisServer(tmp_path) as server, server.connect() as redis:
        lab = make_lab([PLAIN], url=server.url, lease=1)
        lab.script(call_the_prompt)
        command = altered_worker(lab, "settable_clock")
        lab.start_worker(command=[*command, "-Q", f"{lab.namespace}.turns"])
        lab.start_worker(command=[*command, "-Q", f"{lab.namespace}.tools", "--concurrency", "1"])

        runs = submit()
        answer(runs[0])
        redis.set(f"{lab.namespace}:setback", 120)
        runs += submit()
        assert {answer(run) for run in runs} == {"a"}
        assert runs[-1].info().created_at < runs[0].info().created_at
        # Three steps a run. On a busy machine a few messages are rightly taken for lost.
        assert messages_published(server) < 3 * len(runs) + 20
