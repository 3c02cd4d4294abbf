"""The jobs that every system runs, their one tool, and the answer that each must give.

The peers' environment imports this too, so it needs only the standard library.
"""

import hashlib
import json
import uuid
from collections.abc import Iterable
from dataclasses import dataclass, replace

MODEL = "gpt-4o"
INSTRUCTIONS = "Fetch the records that the job needs, then answer with their digest."
RECORD_CHARS = 2048
PARALLEL_TOOLS = 3
# Every system has some limit on turns or calls. No workload comes near this one.
STEP_LIMIT = 100_000


class BenchmarkError(Exception):
    """The benchmark cannot give a figure that would mean anything."""


def record(key: str) -> str:
    """Hex that compresses no better than random digits, and that a checker can work out again."""
    return hashlib.shake_128(key.encode()).hexdigest(RECORD_CHARS // 2)


def fetch(key: str) -> str:
    """Fetch a record."""
    return record(key)


def record_key(job_id: str, turn: int, call: int) -> str:
    return f"{job_id}-{turn}-{call}"


def digest(records: Iterable[str]) -> str:
    return hashlib.sha256("".join(records).encode()).hexdigest()


def answer_tokens(job_id: str, count: int) -> list[str]:
    """A long answer that only this job has, in tokens of five characters."""
    letters = hashlib.shake_128(job_id.encode()).hexdigest(2 * count)
    return [f" {letters[at : at + 4]}" for at in range(0, len(letters), 4)]


@dataclass(frozen=True)
class Workload:
    name: str
    jobs: int
    turns: int
    """Turns that call tools. One more gives the answer."""
    calls: int
    delay: float = 0
    """Seconds that each reply takes."""
    tokens: int = 0
    """If set, the answer has so many tokens, which are sent one by one over `delay`."""
    followed: bool = False
    """Whether a client follows every run's events."""
    concurrency: int | None = None
    """Threads of Celeriac's worker, in place of its default."""
    weighed: bool = False
    """Whether storage is measured."""

    @property
    def steps(self) -> int:
        """Model calls and tool calls."""
        return self.jobs * (self.turns * (1 + self.calls) + 1)

    @property
    def label(self) -> str:
        if self.tokens:
            return f"{self.name.capitalize()} ({self.jobs} × {self.tokens} tokens, {self.delay:g} s)"
        delay = f", {self.delay:g} s" if self.delay else ""
        return f"{self.name.title()} ({self.jobs} × {self.turns} × {self.calls}{delay})"

    def warm_up(self) -> "Workload":
        """As many jobs at once, so that pools fill, but few turns."""
        if self.tokens:
            return replace(self, tokens=4, delay=min(self.delay, 1), weighed=False)
        return replace(self, turns=max(1, min(self.turns, 20 // self.jobs)), weighed=False)

    def prompts(self, stream: bool) -> list[str]:
        """A prompt tells the model the whole job, so the model needs no state."""
        plan = {"turns": self.turns, "calls": self.calls, "delay": self.delay, "stream": stream}
        if self.tokens:
            plan["tokens"] = self.tokens
        return [json.dumps({"id": uuid.uuid4().hex[:12], **plan}) for _ in range(self.jobs)]


def expected_answer(prompt: str) -> str:
    job = json.loads(prompt)
    if "tokens" in job:
        return "".join(answer_tokens(job["id"], job["tokens"]))
    turns, calls = range(job["turns"]), range(job["calls"])
    return digest(record(record_key(job["id"], turn, call)) for turn in turns for call in calls)


_STREAM = Workload("stream", jobs=1000, turns=0, calls=0, delay=8, tokens=400, concurrency=1000, weighed=True)
WORKLOADS = {
    workload.name: workload
    for workload in (
        Workload("short", jobs=1, turns=20, calls=1),
        Workload("wide", jobs=20, turns=10, calls=3),
        Workload("fleet", jobs=200, turns=5, calls=1, delay=1),
        Workload("long", jobs=1, turns=200, calls=1, weighed=True),
        _STREAM,
        replace(_STREAM, name="stream-followed", followed=True),
    )
}
