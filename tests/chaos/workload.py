"""The jobs: what each is submitted with, and which calls the model asks for in it."""

import random
from dataclasses import dataclass, field

from celeriac.testing import Call
from tests.chaos import agents

BASIC_WEIGHTS = {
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
"""The kinds of job that the release can run."""
WEIGHTS = {
    **BASIC_WEIGHTS,
    "ranked": 0.2,
    "later": 1,
    "patient": 1,
    "metered": 0.08,
    "deferred": 1,
    "overdue": 0.4,
    "slow_hook": 0.5,
    "hung_hook": 0.5,
    "disputed": 1.5,
    "capped": 1,
    "recent": 1,
}
SECRET = "secret-of-job-"
_BURSTS = {"ranked": 16, "metered": 8}
_FAIRNESS_KEYS = ("ash", "birch", "cedar")


@dataclass
class Job:
    number: int
    kind: str
    batches: list[list[Call]]
    session: str
    featured: bool
    """Whether it comes after the upgrade, and so may use what the release lacks."""
    options: dict = field(default_factory=dict)
    """Arguments of `submit`. For a delegated job, those that it inherits."""
    eta_seconds: float = 0
    run_id: str = ""
    cancelled: bool = False
    steered: bool = False
    retried: bool = False
    decisions: dict[str, str] = field(default_factory=dict)
    """By a call's key: approve, edit or deny."""
    answers: dict[str, list[str]] = field(default_factory=dict)
    """By a deferred call's key, the values that `resolve` accepted."""
    followed: list = field(default_factory=list)
    """The events that a follower saw as they came."""

    @property
    def agent(self):
        return self.kind if self.kind in agents.NAMES else "plain"

    @property
    def prompt(self):
        return f"Do job {self.number}"


def plan_jobs(seed, count, weights, lease, basic=0):
    """Every job by its number: `count` to submit, then those that get delegated.

    The first `basic` are for the release. The others have each kind of `weights` among them.
    """
    rng = random.Random(seed)
    kinds = rng.choices(list(BASIC_WEIGHTS), list(BASIC_WEIGHTS.values()), k=basic)
    kinds += _draw_kinds(rng, count - basic, weights)
    jobs, children = [], []
    for number, kind in enumerate(kinds):
        shares = kind == "followup" and jobs and jobs[-1].kind in ("plain", "followup", "cancel", "later")
        session = jobs[-1].session if shares else f"s{number}"
        job = Job(number, kind, _batches(rng, number, kind, lease), session, featured=number >= basic)
        if job.featured:
            _add_options(rng, job)
        if kind == "delegate":
            children += [_delegate(rng, job, count + len(children) + n, lease) for n in range(2)]
        jobs.append(job)
    return jobs + children


def _draw_kinds(rng, count, weights):
    bursts, size = [], 0
    for kind in [*weights, *rng.choices(list(weights), list(weights.values()), k=count)]:
        bursts.append([kind] * min(_BURSTS.get(kind, 1), count - size))
        size += len(bursts[-1])
    rng.shuffle(bursts)
    return [kind for burst in bursts for kind in burst]


def _add_options(rng, job):
    job.options["metadata"] = {"kind": job.kind, "shard": str(job.number % 3)}
    job.options["priority"] = rng.choice([0, 0, 0, 1, -1])
    job.options["fairness_key"] = rng.choice(_FAIRNESS_KEYS)
    if job.kind == "delegate" or rng.random() < 0.7:
        job.options["deps"] = {"token": f"{SECRET}{job.number}."}
    if job.kind == "delegate" or rng.random() < 0.5:
        job.options["instructions"] = f"Mind job {job.number}."
    if job.kind == "later" or (job.kind == "cancel" and rng.random() < 0.3):
        seconds = round(rng.uniform(1, 4), 3)
        if job.number % 2:
            job.options["countdown"] = seconds
        else:
            job.eta_seconds = seconds


def _delegate(rng, parent, number, lease):
    inherited = {name: value for name, value in parent.options.items() if name in ("deps", "metadata")}
    child = Job(number, "child", _batches(rng, number, "plain", lease), "", parent.featured, inherited)
    parent.batches[0].append(Call("delegate_to_agent", {"target_agent": "plain", "prompt": child.prompt}))
    return child


def _batches(rng, number, kind, lease):
    def call(name, key, seconds=0.3, padding=0):
        arguments = {"seconds": round(rng.random() * seconds, 3), "padding": padding}
        return Call(name, {"key": f"{number}.{key}", **arguments})

    def batch(turn, size, names=("once", "again"), **options):
        return [call(rng.choice(names), f"{turn}.{n}", **options) for n in range(size)]

    match kind:
        case "slow":
            return [[Call("again", {"key": f"{number}.0.0", "seconds": 2 * lease})]]
        case "long":
            return [batch(turn, 2, padding=280) for turn in range(5)]
        case "greedy" | "frugal" | "cancel" | "steer" | "capped":
            return [batch(turn, 3) for turn in range(4)]
        case "scarce":
            return [batch(0, 4, ["scarce"])]
        case "approval":
            return [batch(0, 3, ["risky"])]
        case "mcp":
            return [[Call("add", {"a": number, "b": 1})]]
        case "delegate":
            return [[]]
        case "ranked" | "metered":
            return []
        case "overdue":
            return [batch(0, 3, ["overdue"], seconds=1.5 * lease)]
        case "deferred":
            ways = ("early", "late", "never")
            return [[Call("elsewhere", {"key": f"{number}.{way}", "answered": way}) for way in ways]]
        case "disputed":
            others = [call("guarded", "1.0"), call("fragile", "1.1", seconds=lease), call("fresh", "1.2")]
            return [batch(0, 2, ["tight"]), others]
    return [batch(turn, rng.randint(1, 3)) for turn in range(rng.randint(1, 3))]
