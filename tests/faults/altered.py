"""A worker's app whose Lua scripts are changed on their way to Redis. The product has no such switches."""

import hashlib
import os
import sys
from functools import cache

from celeriac.store import scripts

ALTERATIONS = {
    "unfenced": (b"local function holds(step, token)\n", b"if true then return step and true end\n"),
    "publish_twice": (
        b"local call = redis.call\n",
        b"local call = function(name, ...)\n"
        b"  if name == 'LPUSH' then redis.call(name, ...) end\n"
        b"  return redis.call(name, ...)\n"
        b"end\n",
    ),
}


def celery_command(app, *options):
    """For `Deployment.start_worker`: a worker that Celery's own command starts, with no supervisor."""
    quiet = ["--without-mingle", "--without-gossip"]
    return [sys.executable, "-m", "celery", "-A", app, "worker", "-n", "{name}@test", *quiet, *options]


def altered_worker(deployment, alteration):
    """The command of a worker with one of `ALTERATIONS`."""
    deployment.env.update(TEST_ALTERATION=alteration, CELERIAC_AGENTS=str(deployment.agents_file))
    return celery_command(f"{__name__}:app", "--pool", "threads", "--concurrency", "64")


def _alter(line, addition):
    original = scripts.load
    assert line in original("worker/complete")[1], f"The scripts no longer have the line {line}"

    @cache
    def load(name):
        source = original(name)[1].replace(line, line + addition)
        return hashlib.sha1(source).hexdigest().encode(), source

    scripts.load = load


if "TEST_ALTERATION" in os.environ:
    from celeriac_workers.celery_app.app import app_from_env

    _alter(*ALTERATIONS[os.environ["TEST_ALTERATION"]])
    app = app_from_env()
