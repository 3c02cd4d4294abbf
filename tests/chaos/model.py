"""A model that plays each job's part, and fails now and then."""

import itertools
import json
import random
import re
import threading
import time
from collections import Counter
from dataclasses import dataclass

from celeriac import Usage
from celeriac.testing import Failure, Reply
from tests.chaos.workload import SECRET

TOKENS_A_CALL = 100
TOKENS_A_METERED_CALL = 250
_FAULT_SHARE = 0.06
# The model of the `patient` agent is down for the first seconds of each cycle: longer than its retries last.
_OUTAGE_SECONDS, _CYCLE_SECONDS = 3, 15


@dataclass
class Request:
    step: tuple
    """The same for every attempt at a turn. For a summary step it is the prompt."""
    model: str
    worker: str
    instructions: list[str]
    """Those of single runs."""
    has_secret: bool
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
        self._down_since = 0
        self._lock = threading.Lock()

    def __call__(self, body):
        request = _read(body)
        with self._lock:
            serial = len(self.requests)
            self.requests.append(request)
            self._attempts[request.step] += 1
            attempt = self._attempts[request.step]
        rng = random.Random(f"{self._seed} {request.step} {attempt}")
        time.sleep(rng.random() * 0.3)
        request.end = time.time()
        if request.model == "patient" and self._is_down():
            request.fault = "outage"
            return Failure(503, "Down")
        if attempt <= 2 and rng.random() < _FAULT_SHARE:
            request.fault = rng.choice(["429", "500", "cut stream"])
            if request.fault == "cut stream":
                return Reply("This reply is cut off halfway", cut=True)
            return Failure(
                int(request.fault), headers={"Retry-After": "1"} if request.fault == "429" else None
            )
        return f"Summary #{serial}" if request.step[0] == "summary" else self._play(request, serial, body)

    def _is_down(self):
        if time.time() > self._down_since + _CYCLE_SECONDS:
            self._down_since = time.time()
        return time.time() < self._down_since + _OUTAGE_SECONDS

    def _play(self, request, serial, body):
        job, turn = self._jobs[request.step[0]], request.step[1]
        usage = Usage((TOKENS_A_METERED_CALL if job.kind == "metered" else TOKENS_A_CALL) - 10, 10)
        if job.kind == "retry" and turn == 1 and not job.retried:
            request.fault = "404"
            return Failure(404, "No such model")
        if turn < len(job.batches) and body.get("tool_choice") != "none":
            return Reply(f"Job {job.number} turn {turn} #{serial}", job.batches[turn], usage=usage)
        if job.kind == "typed" and "does not fit" in body["messages"][-1]["content"]:
            return Reply(json.dumps({"job": job.number}), usage=usage)
        return Reply(f"Finished job {job.number} #{serial}", usage=usage, chunk_delay=0.03)


def _read(body):
    messages, text = body["messages"], json.dumps(body)
    step = ("summary", messages[-1]["content"]) if body["model"] == "summarizer" else _position(messages)
    instructions = re.findall(r"Mind job \d+\.", text)
    return Request(step, body["model"], body["user"], instructions, SECRET in text, time.time())


def _position(messages):
    """The job and its turn, from the newest messages, which no summary replaces."""
    texts = [message.get("content") or "" for message in reversed(messages)]
    job = next(int(found[1]) for text in texts if (found := re.fullmatch(r"Do job (\d+)", text)))
    own = itertools.takewhile(lambda text: text != f"Do job {job}", texts)
    turns = (int(found[1]) + 1 for text in own if (found := re.match(rf"Job {job} turn (\d+)", text)))
    return job, next(turns, 0)
