"""The jobs, their agents, and a model that plays each job's part and fails now and then."""

import itertools
import json
import random
import re
import sys
import threading
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from celeriac import Usage
from celeriac.testing import Call, Failure, Reply

MAX_PARALLEL = 2
MAX_CALLS = 4
MODEL_PERMITS = 2
TOKENS_A_CALL = 100
MAX_TOKENS = 250
WEIGHTS = {
    "plain": 6,
    "slow": 2,
    "followup": 2,
    "long": 2,
    "greedy": 1,
    "frugal": 1,
    "scarce": 1,
    "narrow": 2,
    "approval": 1,
    "cancel": 1,
    "steer": 1,
    "retry": 1,
    "delegate": 1,
    "typed": 1,
    "mcp": 0.5,
}
_MODEL_FAULT_SHARE = 0.06
_SIGNED = {"options": {"user": "${CHAOS_WORKER}"}}
_MCP_SERVER = Path(__file__).parents[1] / "tools" / "mcp_server.py"
_SUMMARY = {"model": {"name": "summarizer", **_SIGNED}, "prompt_max_tokens": 1200, "max_tokens": 200}
_SETTINGS = {
    "plain": {},
    "long": {"context": {"trigger_tokens": 2500, "preserve_recent_turns": 1, "summary": _SUMMARY}},
    "greedy": {"limits": {"max_parallel_tools": MAX_PARALLEL, "max_tool_calls": MAX_CALLS}},
    "frugal": {"limits": {"max_parallel_tools": MAX_PARALLEL, "max_total_tokens": MAX_TOKENS}},
    "narrow": {"model": {**_SIGNED, "max_concurrency": MODEL_PERMITS}},
    "delegate": {"delegates": ["plain"]},
    "typed": {"output": "tests.chaos.tools:Answer"},
    "mcp": {
        "mcp_servers": [
            {
                "name": "m",
                "command": sys.executable,
                "args": [str(_MCP_SERVER)],
                "tools": ["add"],
                "idempotent": True,
            }
        ]
    },
}
_DEFAULTS = {
    "tools": ["tests.chaos.tools:TOOLS"],
    "model": _SIGNED,
    "limits": {"max_parallel_tools": MAX_PARALLEL},
}
AGENTS = [{"id": name, **_DEFAULTS, **settings} for name, settings in _SETTINGS.items()]


@dataclass
class Job:
    number: int
    kind: str
    batches: list[list[Call]]
    session: str
    run_id: str = ""
    cancelled: bool = False
    steered: bool = False
    retried: bool = False
    decisions: dict[str, bool] = field(default_factory=dict)

    @property
    def agent(self):
        return self.kind if self.kind in _SETTINGS else "plain"

    @property
    def prompt(self):
        return f"Do job {self.number}"


def plan_jobs(seed, count, weights, lease):
    """Every job by its number: `count` to submit, with each kind among them, then those that get delegated."""
    rng = random.Random(seed)
    kinds = [*weights, *rng.choices(list(weights), list(weights.values()), k=count)][:count]
    rng.shuffle(kinds)
    jobs, children = [], []
    for number, kind in enumerate(kinds):
        shares = kind == "followup" and jobs and jobs[-1].kind in ("plain", "followup", "cancel")
        job = Job(
            number, kind, _batches(rng, number, kind, lease), jobs[-1].session if shares else f"s{number}"
        )
        if kind == "delegate":
            numbers = [count + len(children) + n for n in range(2)]
            children += [Job(n, "child", _batches(rng, n, "plain", lease), "") for n in numbers]
            prompts = [child.prompt for child in children[-2:]]
            job.batches = [
                [Call("delegate_to_agent", {"target_agent": "plain", "prompt": p}) for p in prompts]
            ]
        jobs.append(job)
    return jobs + children


def _batches(rng, number, kind, lease):
    def batch(turn, size, names=("once", "again"), seconds=0.3, padding=0):
        keys = (f"{number}.{turn}.{n}" for n in range(size))
        arguments = (
            {"key": key, "seconds": round(rng.random() * seconds, 3), "padding": padding} for key in keys
        )
        return [Call(rng.choice(names), each) for each in arguments]

    match kind:
        case "slow":
            return [[Call("again", {"key": f"{number}.0.0", "seconds": 2 * lease})]]
        case "long":
            return [batch(turn, 2, padding=280) for turn in range(5)]
        case "greedy" | "frugal" | "cancel" | "steer":
            return [batch(turn, 3) for turn in range(4)]
        case "scarce":
            return [batch(0, 4, ["scarce"])]
        case "approval":
            return [batch(0, 3, ["risky"])]
        case "mcp":
            return [[Call("add", {"a": number, "b": 1})]]
    return [batch(turn, rng.randint(1, 3)) for turn in range(rng.randint(1, 3))]


@dataclass
class Request:
    step: tuple
    """The same for every attempt at a turn. For a summary step it is the prompt."""
    model: str
    worker: str
    start: float
    end: float = 0
    fault: str = ""


class Model:
    """The script. A reply's text ends with the number of its request, so a transcript tells which counted."""

    def __init__(self, seed, jobs):
        self.requests = []
        self._seed = seed
        self._jobs = jobs
        self._attempts = Counter()
        self._lock = threading.Lock()

    def __call__(self, body):
        messages = body["messages"]
        step = ("summary", messages[-1]["content"]) if body["model"] == "summarizer" else _position(messages)
        with self._lock:
            serial = len(self.requests)
            self.requests.append(request := Request(step, body["model"], body["user"], time.time()))
            self._attempts[step] += 1
            attempt = self._attempts[step]
        rng = random.Random(f"{self._seed} {step} {attempt}")
        time.sleep(rng.random() * 0.3)
        request.end = time.time()
        if attempt <= 2 and rng.random() < _MODEL_FAULT_SHARE:
            request.fault = rng.choice(["429", "500", "cut stream"])
            if request.fault == "cut stream":
                return Reply("This reply is cut off halfway", cut=True)
            return Failure(
                int(request.fault), headers={"Retry-After": "1"} if request.fault == "429" else None
            )
        if step[0] == "summary":
            return f"Summary #{serial}"
        job, turn = self._jobs[step[0]], step[1]
        usage = Usage(TOKENS_A_CALL - 10, 10)
        if job.kind == "retry" and turn == 1 and not job.retried:
            request.fault = "404"
            return Failure(404, "No such model")
        if turn < len(job.batches) and body.get("tool_choice") != "none":
            return Reply(f"Job {job.number} turn {turn} #{serial}", job.batches[turn], usage=usage)
        if job.kind == "typed" and "does not fit" in messages[-1]["content"]:
            return Reply(json.dumps({"job": job.number}), usage=usage)
        return Reply(f"Finished job {job.number} #{serial}", usage=usage, chunk_delay=0.03)


def _position(messages):
    """The job and its turn, from the newest messages, which no summary replaces."""
    texts = [message.get("content") or "" for message in reversed(messages)]
    job = next(int(found[1]) for text in texts if (found := re.fullmatch(r"Do job (\d+)", text)))
    own = itertools.takewhile(lambda text: text != f"Do job {job}", texts)
    turns = (int(found[1]) + 1 for text in own if (found := re.match(rf"Job {job} turn (\d+)", text)))
    return job, next(turns, 0)
