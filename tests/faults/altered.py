"""A worker's app whose Lua scripts are changed on their way to Redis. The product has no such switches."""

import hashlib
import os
import sys
from functools import cache

from celeriac.store import scripts

ALTERATIONS = {
    # The key <namespace>:setback holds the seconds by which the clock has stepped back.
    "settable_clock": (
        b"local clock = call('TIME')\n",
        b"clock[1] = clock[1] - (call('GET', NS .. 'setback') or 0)\n",
    ),
    "unfenced": (b"local function holds(step, token)\n", b"if true then return step and true end\n"),
    "publish_twice": (
        b"local call = redis.call\n",
        b"local call = function(name, ...)\n"
        b"  if name == 'LPUSH' then redis.call(name, ...) end\n"
        b"  return redis.call(name, ...)\n"
        b"end\n",
    ),
    "laxer_file_wins": (b"step.label = input.label\n", b"if true then return 1 end\n"),
    "no_lingering": (b"local function linger(gate, token, expires)\n", b"if true then return end\n"),
    "no_priority": (b"local function serve(head)\n", b"head.rank = 1\n"),
    "no_fairness": (
        b"call('HINCRBY', NS .. 'places', 'count', 1)) .. lane\n",
        b"place = string.rep('0', 30) .. lane\n",
    ),
    "early_start": (
        b"local MAX_TOOL_CRASHES, MAX_OTHER_CRASHES = 5, 10\n",
        b"for _, id in ipairs(call('ZRANGE', NS .. 'due', 0, -1)) do\n"
        b"  local run = load_run(id)\n"
        b"  if run and run.not_before then run.not_before = nil call('ZREM', NS .. 'due', id) line_up(run) end\n"
        b"end\n",
    ),
    "no_token_limit": (b"local function is_out_of_tokens(gate, step)\n", b"if true then return end\n"),
    "deps_kept": (b"local function forget_inputs(session, run_id)\n", b"if true then return end\n"),
    "deps_not_inherited": (b"'deps:' .. run.deps.run)\n", b"if run.parent then claim.deps = nil end\n"),
    "no_instructions": (b"'instructions:' .. run.id)\n", b"claim.instructions = nil\n"),
    "failures_unlisted": (
        b"local function list_under(run, status)\n",
        b"if status == 'failed' then return end\n",
    ),
    "failures_unannounced": (
        b"local function announce(run, profile)\n",
        b"if run.status == 'failed' then return end\n",
    ),
    "answer_lost": (
        b"step.answered and call('HGET', payloads, step.id .. ':answer')\n",
        b"claim.answer = nil\n",
    ),
    "edit_lost": (b"call('HGET', payloads, step.id .. ':args')\n", b"claim.args = nil\n"),
}
"""The end of a line of Lua, and what is added after it."""


def celery_command(app, *options):
    """For `Deployment.start_worker`: a worker that Celery's own command starts, with no supervisor."""
    quiet = ["--without-mingle", "--without-gossip"]
    return [sys.executable, "-m", "celery", "-A", app, "worker", "-n", "{name}@test", *quiet, *options]


def altered_worker(deployment, *alterations):
    """The command of a worker with these of `ALTERATIONS`."""
    deployment.env.update(TEST_ALTERATION=" ".join(alterations), CELERIAC_AGENTS=str(deployment.agents_file))
    return celery_command(f"{__name__}:app", "--pool", "threads", "--concurrency", "64")


def altered_loader(alteration):
    """What takes the place of `scripts.load`."""
    line, addition = ALTERATIONS[alteration]
    original = scripts.load
    sources = (original(name)[1] for name in ("worker/claim", "worker/confirm", "upkeep/sweep"))
    assert any(line in source for source in sources), f"The scripts no longer have the line {line}"

    @cache
    def load(name):
        source = original(name)[1].replace(line, line + addition)
        return hashlib.sha1(source).hexdigest().encode(), source

    return load


if "TEST_ALTERATION" in os.environ:
    from celeriac_workers.celery_app.app import app_from_env

    for alteration in os.environ["TEST_ALTERATION"].split():
        scripts.load = altered_loader(alteration)
    app = app_from_env()
