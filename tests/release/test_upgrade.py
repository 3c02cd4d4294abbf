"""The release writes sessions and runs, its workers are killed, and today's code takes over."""

from dataclasses import dataclass

import pytest

from tests.release import jobs
from tests.release.plays import AGENTS, SUMMARY, perform
from tests.support import release
from tests.support.lab import Lab, events_of

# The status of each unfinished run when the release stops, and what it waits for.
STATES = {
    "unclaimed": ("queued", None),
    "behind": ("queued", None),
    "approval": ("waiting", "approval"),
    "fallen back": ("waiting", "approval"),
    "timer": ("waiting", "retry"),
    "gate": ("waiting", "limit"),
    "permit": ("waiting", "limit"),
    "mid-call": ("running", None),
    "mid-tool": ("running", None),
    "mid-idempotent-tool": ("running", None),
    "mid-summary": ("running", None),
    "parent": ("running", None),
    "child": ("running", None),
    "steered": ("running", None),
}


@dataclass
class Upgrade:
    """A deployment on today's code. `then` and `now` are each client's reading while no worker ran."""

    lab: Lab
    ids: dict
    then: dict
    now: dict

    def run(self, name):
        return self.lab.client.run(self.ids[name])

    def session(self, name):
        return self.lab.client.session(self.run(name).session_id)

    def finish(self, name):
        result = self.run(name).result(90)
        assert (result.status, result.content) == ("completed", "Done."), result.error
        return self.run(name)

    def texts(self, name, role):
        self.finish(name)
        return [message.text for message in self.session(name).transcript() if message.role == role]

    def go_on(self, name, play):
        """Adds a run to a session. Returns its result."""
        info = self.run(name).info()
        return jobs.start(self.lab.client, info.agent_id, play, session_id=info.session_id).result(90)


@pytest.fixture(scope="module")
def upgrade(make_module_lab):
    release.require()
    lab = perform(make_module_lab(AGENTS, lease=6))
    try:
        lab.start_worker(released=True)
        ids = release.call(lab, jobs.write_finished) | release.call(lab, jobs.write_unfinished)
        lab.kill_workers()
        ids["unclaimed"] = release.call(lab, jobs.submit, "plain", "whose")
        then, now = release.call(lab, jobs.read, ids), jobs.read(lab.client, ids)
    finally:
        lab.open_gate("upgrade")
    lab.start_worker()
    for name in ("approval", "fallen back"):
        jobs.approve(lab.client, ids[name])
    return Upgrade(lab, ids, then, now)


def test_the_release_ran_first_and_todays_code_second(upgrade):
    [first], [second] = upgrade.texts("whose", "tool"), upgrade.texts("unclaimed", "tool")
    assert first.startswith(str(release.source()))
    assert not second.startswith(str(release.source()))


def test_the_release_left_data_of_every_kind(upgrade):
    runs = upgrade.then["runs"]
    states = {name: (run["info"]["status"], run["info"]["waiting_for"]) for name, run in runs.items()}
    ended = {"failed": ("failed", None), "cancelled": ("cancelled", None)}
    assert states == dict.fromkeys(runs, ("completed", None)) | ended | STATES

    [placed] = [message["text"] for message in runs["summarized"]["context"] if SUMMARY in message["text"]]
    assert "ORD-00731" in placed
    assert len(runs["capped"]["context"][2]["text"]) < 1000 < len(runs["capped"]["outputs"][0])
    assert runs["typed"]["result"]["output"] == {"total": 7}
    assert runs["reasoned"]["transcript"][1]["reasoning"][0]["signature"] == "signature0"
    assert runs["imported"]["transcript"][1]["reasoning"][0]["text"] == "Look it up."
    assert runs["delegated child"]["info"]["parent_id"] == upgrade.ids["delegated"]
    assert runs["mid-summary"]["summaries"] == []


def test_todays_client_reads_what_the_releases_client_read(upgrade):
    now = jobs.narrowed(upgrade.now, upgrade.then)
    for name, run in upgrade.then["runs"].items():
        assert now["runs"][name] == run, name
    assert now == upgrade.then


@pytest.mark.parametrize("name", STATES)
def test_an_unfinished_run_is_finished_and_keeps_its_events(upgrade, name):
    events = list(upgrade.finish(name).events())
    earlier = [event["id"] for event in upgrade.then["runs"][name]["events"]]
    assert [event.id for event in events[: len(earlier)]] == earlier
    kinds = [event.type for event in events]
    assert (kinds.count("run_started"), kinds.count("run_finished")) == (1, 1)


def test_a_queued_run_starts_after_the_one_before_it(upgrade):
    assert upgrade.finish("behind").info().started_at >= upgrade.finish("approval").info().finished_at


def test_an_approved_call_runs_and_the_submitted_limit_still_holds(upgrade):
    approved, fitting, skipped = upgrade.texts("approval", "tool")
    assert (approved, fitting) == ("approved", "fits")
    assert "limit of 2 tool calls" in skipped


def test_a_run_on_a_timer_waits_for_it_and_remembers_its_retries(upgrade):
    run = upgrade.finish("timer")
    [fallback] = [event for event in run.events() if event.type == "fallback"]
    assert fallback.time >= upgrade.then["runs"]["timer"]["info"]["retry_at"]
    assert len(events_of(run, "retry")) == 1


def test_a_run_stays_on_its_fallback_model(upgrade):
    calls = events_of(upgrade.finish("fallen back"), "model_call")
    assert [call["model"] for call in calls] == ["openai:spare"] * 2


def test_only_an_idempotent_call_runs_again_after_its_worker_died(upgrade):
    before, lost, after = upgrade.texts("mid-tool", "tool")
    assert (before, after) == ("before", "after")
    assert "outcome is unknown" in lost
    assert upgrade.texts("mid-idempotent-tool", "tool") == ["attempt 2"]
    assert upgrade.texts("permit", "tool") == ["attempt 1"]


def test_a_round_of_summaries_keeps_its_finished_chunks(upgrade):
    run = upgrade.finish("mid-summary")
    chunks = sum(data["chunks"] for data in events_of(run, "summarization"))
    assert [data["kind"] for data in events_of(run, "summary_call")].count("summarize") == chunks > 1
    assert set(upgrade.session("mid-summary").summaries()) == {SUMMARY}
    assert events_of(run, "compaction") == []


def test_a_parent_gets_its_childs_answer_and_usage(upgrade):
    parent, child = upgrade.finish("parent"), upgrade.finish("child")
    own = sum(call["usage"]["input_tokens"] for call in events_of(parent, "model_call"))
    assert upgrade.texts("parent", "tool") == ["Done."]
    assert parent.info().usage.input_tokens == own + child.info().usage.input_tokens


def test_steering_is_delivered(upgrade):
    assert upgrade.texts("steered", "user")[1:] == ["Turn left"]


def test_a_failed_run_resumes_from_its_last_step(upgrade):
    upgrade.run("failed").retry()
    assert upgrade.texts("failed", "tool") == ["once"]
    assert [data["phase"] for data in events_of(upgrade.run("failed"), "tool_call")] == ["start", "success"]


def test_an_idempotency_key_still_gives_its_run(upgrade):
    run = upgrade.lab.client.submit("plain", "answer again", idempotency_key="order-17")
    assert run.id == upgrade.ids["keyed"]


@pytest.mark.parametrize("name", ["compacted", "capped", "delegated", "imported", "cancelled", "limited"])
def test_a_session_goes_on(upgrade, name):
    assert upgrade.go_on(name, "answer").content == "Done."
    assert len(upgrade.session(name).transcript()) == len(upgrade.then["runs"][name]["transcript"]) + 2


def test_a_summarized_session_keeps_its_originals_and_its_ledger(upgrade):
    assert upgrade.go_on("summarized", "recall").content == "Done."
    session = upgrade.session("summarized")
    assert "page ORD-00731" in session.transcript()[-2].text

    summaries = len(session.summaries())
    assert upgrade.go_on("summarized", "more").content == "Done."
    assert len(session.summaries()) > summaries
    [placed] = [message.text for message in session.context() if SUMMARY in message.text]
    assert "ORD-00731" in placed


def test_stored_reasoning_goes_back_to_its_provider(upgrade):
    assert upgrade.go_on("reasoned", "answer").content == "Saw ['signature0']"


def test_the_model_was_sent_no_malformed_conversation(upgrade):
    for name in STATES:
        upgrade.finish(name)
    assert upgrade.lab.model.rejected == []
