"""The release's workers and clients share one deployment with today's."""

import pytest

from tests.release import jobs
from tests.release.plays import AGENTS, SUMMARY, perform
from tests.support import release
from tests.support.lab import events_of

# The roles of the release's workers, and of today's. Neighbours differ by one worker, which saves starts.
MIXES = [
    ("turns", "tools summaries"),
    ("turns tools", "summaries"),
    ("tools", "turns summaries"),
    ("tools summaries", "turns"),
    ("summaries", "turns tools"),
    ("turns summaries", "tools"),
    ("all", "all"),
]


@pytest.fixture(scope="module")
def lab(make_module_lab):
    release.require()
    return perform(make_module_lab(AGENTS))


@pytest.fixture(scope="module")
def staff(lab):
    """Leaves the deployment with just the workers of a mix."""
    running = {}

    def change(old_roles, new_roles):
        wanted = {(role, True) for role in old_roles.split()} | {(role, False) for role in new_roles.split()}
        for key in running.keys() - wanted:
            running.pop(key).kill()
        for role, released in wanted - running.keys():
            running[role, released] = lab.start_worker(role, released=released, wait=False)
        lab.wait_for_workers(list(running.values()))

    return change


@pytest.mark.parametrize(("old_roles", "new_roles"), MIXES)
def test_both_clients_complete_jobs_on_a_mix_of_workers(lab, staff, old_roles, new_roles):
    staff(old_roles, new_roles)
    todays_run = jobs.submit(lab.client, "reader", "everything")
    ids, read_by_release = release.call(lab, jobs.join_in, todays_run)

    assert jobs.narrowed(jobs.read(lab.client, ids), read_by_release) == read_by_release
    assert lab.model.rejected == []
    for name, read in read_by_release["runs"].items():
        run = lab.client.run(ids[name])
        assert (read["result"]["content"], read["result"]["tool_calls"]) == ("Done.", 15), read["result"]
        origin, approved, delegated = read["outputs"][:3]
        assert (approved, delegated) == ("approved", "Done.")
        assert len(events_of(run, "retry")) == 1
        assert set(read["summaries"]) == {SUMMARY}
        assert {data["kind"] for data in events_of(run, "summary_call")} == {"summarize", "merge"}
        if old_roles != "all":
            assert origin.startswith(str(release.source())) == ("tools" in old_roles)
