"""The release's workers never run a job while ignoring part of it."""

from tests.support.servers import wait_until


def test_release_worker_refuses_a_job_that_it_cannot_do_whole_and_todays_does_it(make_lab):
    lab = make_lab([{"id": "plain"}])
    old = lab.start_worker(released=True)
    lab.script(lambda request: request["messages"][0]["content"])
    plain, result = lab.run("plain", "As before")
    assert result.content == "As before"
    assert [info.id for info in lab.client.runs(status="completed", agent_id="plain")] == [plain.id]

    runs = [lab.client.submit("plain", "Go", instructions="In French") for _ in range(3)]
    wait_until(lambda: "upgrade Celeriac" in old.log.read_text())
    assert len(lab.requests) == 1
    lab.start_worker()
    assert [run.result(60).content for run in runs] == ["In French"] * 3
