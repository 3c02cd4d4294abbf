"""What is true of the keys between any two scripts."""

import json
from collections import Counter
from functools import lru_cache

from celeriac.store.records import RunRecord, StepRecord
from tests.store.driver import NAMESPACE

FINISHES, AHEAD = "%finishes", "%ahead"
HAS_PERMIT = ("gate", "ready", "running", "timer", "child")
_parse = lru_cache(1000)(json.loads)


class Snapshot:
    def __init__(self, dump):
        self.dump = dump
        self.runs = {id: _parse(record) for id, record in self.get("runs", {}).items()}
        self.steps = {
            id: _parse(record)
            for key, (_, records) in dump.items()
            if key.endswith("}:steps")
            for id, record in records.items()
        }

    def get(self, name, default=()):
        return self.dump.get(f"{NAMESPACE}:{name}", (None, default))[1]

    def of(self, session, name):
        return self.get(f"{{{session}}}:{name}")

    def members(self, prefix):
        return {
            id for key, (_, ids) in self.dump.items() if key.startswith(f"{NAMESPACE}:{prefix}") for id in ids
        }

    def lineage(self, run_id):
        while run_id:
            yield self.runs[run_id]
            run_id = self.runs[run_id].get("parent")

    def check(self, permits, gates):
        for record, found in ((RunRecord, self.runs), (StepRecord, self.steps)):
            assert {name for each in found.values() for name in each} <= set(record.__slots__)
        self._check_sessions()
        for run in self.runs.values():
            self._check_run(run, permits.get(run["id"]))
        self._check_steps()
        self._check_text()
        self._check_rounds()
        self._check_lines()
        self._check_indexes()
        for gate in gates:
            self._check_gate(gate.encode())

    def _check_sessions(self):
        sessions = {run["session"] for run in self.runs.values()}
        assert {key.split("{")[1].split("}")[0] for key in self.dump if "{" in key} - {
            FINISHES,
            AHEAD,
        } == sessions
        assert set(self.get("recent")) == set(self.runs)
        assert set(self.get("idempotency", {}).values()) | set(self.get("unhooked")) <= set(self.runs)
        idle = set()
        for session in sessions:
            unfinished = [id for id in self.of(session, "runs") if "finished" not in self.runs[id]]
            assert list(self.of(session, "queue")) == unfinished
            assert all(self.runs[id]["status"] == "queued" for id in unfinished[1:])
            assert set(self.of(session, "children")) <= sessions
            if not unfinished and "parent" not in self.of(session, "session"):
                idle.add(session)
        assert set(self.get("idle")) == idle

    def _check_run(self, run, permits):
        steps = [
            step
            for id, step in self.steps.items()
            if id.startswith(run["id"]) and step["kind"] != "finish" and "session" not in step
        ]
        is_active = self.of(run["session"], "queue")[:1] == [run["id"]]
        assert bool(steps) + ("lined" in run) + (is_active and "not_before" in run) == is_active
        assert (run["id"] in self.get("due")) == (is_active and ("timeout" in run or "not_before" in run))
        if run["status"] in ("completed", "cancelled"):
            assert f"deps:{run['id']}" not in self.of(run["session"], "session")
        elif is_active and "deps" in run:
            assert f"deps:{run['deps']['run']}" in self.of(run["deps"]["session"], "session")
        if is_active and "parent" in run:
            assert self.steps[run["parent_step"]]["state"] == "child"
        if any(step["kind"] == "turn" for step in steps):
            assert len(steps) == 1
        elif steps:
            assert run["open"] == len(steps)
            assert {name.partition(":")[0] for name in self.of(run["session"], "payloads")} == {
                step["id"] for step in steps
            }
        if steps and steps[0]["kind"] == "tool":
            held = sorted(step["id"] for step in steps if step["state"] == "held")
            assert sorted(self.of(run["session"], "held")) == held
            in_use = sum(step["state"] in HAS_PERMIT and not step.keys() & {"deferred"} for step in steps)
            assert in_use == permits if held else in_use <= permits

    def _check_steps(self):
        """Each waits for something that will come."""

        def where(*states):
            return {id for id, step in self.steps.items() if step["state"] in states}

        ready = {id for key, (_, ids) in self.dump.items() if ":ready:" in key for id in ids}
        assert ready == where("ready")
        due = {id for id in self.get("due") if not id.startswith("gate:")}
        outage = {id for id in where("gate") if "outage" in self.steps[id]["gate"]}
        assert due - set(self.runs) - where("deferred") == where("running", "timer") | outage
        assert set(self.get("busy")) == where("running")
        assert self.members("stalled:") == {id for id, step in self.steps.items() if "stalled" in step}
        failed = {id for id in outage if self.steps[id].get("failures")}
        counted = where("gate") - failed - set(self.of(AHEAD, "steps"))
        assert counted <= self.members("stalled:") <= where("gate", "ready")
        assert {id for id, step in self.steps.items() if "token" in step} == where("running")
        assert all("finished" not in self.runs[self.steps[id]["child"]] for id in where("child"))

    def _check_text(self):
        """Pieces are open only while the attempt that streamed them runs."""
        streaming = {id: step for id, step in self.steps.items() if step.get("streamed")}
        assert all(step["state"] == "running" for step in streaming.values())
        sessions = {self.runs[id.partition("-")[0]]["session"] for id in streaming}
        assert set(self.get("streaming")) == sessions
        assert {key.split("{")[1].split("}")[0] for key in self.dump if key.endswith("}:text")} == sessions

    def round_of(self, session):
        fields = self.of(session, "session")
        return _parse(fields["ahead"]) if "ahead" in fields else {"size": 0, "open": {}}

    def payer_of(self, session):
        """The run that the session's steps ahead are charged to, if any."""
        return next((id for id in self.of(session, "queue") if self.runs[id]["status"] == "running"), None)

    def _check_rounds(self):
        """Each step ahead belongs to a round, and no turn waits for a round that has ended."""
        listed = {}
        for session in {run["session"] for run in self.runs.values()}:
            round_, fields = self.round_of(session), self.of(session, "session")
            listed |= dict.fromkeys(round_["open"], session)
            ended = {int(name[6:]) for name in fields if name.startswith("ahead:")}
            still_open = {self.steps[id]["position"] for id in round_["open"]}
            assert ended <= set(range(1, round_["size"] + 1)) - still_open
            assert "owed" not in fields or not self.payer_of(session)
        assert listed == {id: step["session"] for id, step in self.steps.items() if "session" in step}
        assert set(listed) == set(self.of(AHEAD, "steps")) == set(self.of(AHEAD, "payloads"))
        for id, step in self.steps.items():
            if step.get("awaits") and step["state"] == "timer":
                assert self.round_of(self.runs[id.partition("-")[0]]["session"])["open"]

    def _check_lines(self):
        lined = {id for id, run in self.runs.items() if "lined" in run}
        assert self.members("waiting:") == self.members("lane:") == lined
        assert set(self.get("lines")) == {self.runs[id]["agent"] for id in lined}
        lanes = {key.partition(":lane:")[2] for key in self.dump if ":lane:" in key}
        assert {place[30:] for place in self.members("line:")} == lanes
        assert set(self.get("places")) - {"served", "count"} == lanes
        assert self.members("opening:") == {id for id, run in self.runs.items() if "opening" in run}

    def _check_indexes(self):
        asking = {id.partition("-")[0] for id, step in self.steps.items() if step["state"] == "approval"}
        assert set(self.get("approvals")) == asking
        listed = {(key, id) for key, (_, ids) in self.dump.items() if ":index:" in key for id in ids}
        assert listed == {
            (f"{NAMESPACE}:index:{run['status']}:{facet}", id)
            for id, run in self.runs.items()
            for facet in ("all", f"agent:{run['agent']}", *run.get("tags", ()))
        }

    def _check_gate(self, gate):
        name = f"gate:{gate['name']}"
        users = [step for step in self.steps.values() if step.get("gate") == gate]
        holders = [step for step in users if step.get("admitted")]
        assert all(step["state"] in ("ready", "running") for step in holders)
        assert sorted(step["id"] for step in holders) == list(self.get(f"{name}:holders"))
        assert len(holders) <= gate.get("limit", len(holders))
        waiting = [step["id"] for step in users if step["state"] == "gate"]
        assert sorted(waiting) == sorted(self.get(f"{name}:waiting"))
        assert not waiting or len(holders) == gate.get("limit") or name in self.get("due")
        assert waiting or name not in self.get("due")


def check_calls_have_one_result(transcript, events):
    """For a session whose runs have all ended."""
    assert [message.seq for message in transcript] == list(range(len(transcript)))
    calls = []
    for message in transcript:
        following = transcript[message.seq + 1 : message.seq + 1 + len(message.tool_calls)]
        assert [m.execution_id for m in following] == [call.execution_id for call in message.tool_calls]
        calls += [call.execution_id for call in message.tool_calls]
    assert [message.execution_id for message in transcript if message.role == "tool"] == calls
    phases = Counter(
        (e.data["execution_id"], e.data["phase"] == "start") for e in events if e.type == "tool_call"
    )
    assert set(phases.values()) <= {1}
    assert {id for id, is_start in phases if not is_start} == set(calls)


def last_reply(events):
    """What a follower shows for the last turn."""
    shown = reply = ""
    for event in events:
        if event.type == "model_call":
            reply, shown = shown, ""
        elif event.type in ("text_delta", "text_reset"):
            shown = shown + event.data["text"] if event.type == "text_delta" else ""
    return reply
