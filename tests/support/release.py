"""The release's own code, taken from git history and run beside today's.

    deployment.start_worker("tools", released=True)
    release.run(deployment, "result = client.submit('shop', 'Hello').id")
    release.call(deployment, function, "argument")

Whatever such a process imports from `tests.` may use only what the release has.
"""

import atexit
import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

COMMIT = "c571e08"
_REPOSITORY = Path(__file__).resolve().parents[2]
_PACKAGES = {"shared": "celeriac", "tasks": "celeriac_tasks", "workers": "celeriac_workers"}
_GUARD = """
import importlib.util
for package in {packages!r}:
    origin = importlib.util.find_spec(package).origin
    assert origin.startswith({source!r}), f"{{origin}} is not the release's"
"""
_SUPERVISOR = """
import json, sys
from celeriac_workers.supervisor import run_worker
sys.exit(run_worker(sys.argv[1], **json.loads(sys.argv[2])))
"""
_CLIENT = """
import contextlib, dataclasses, json, sys
from celeriac import Client
snippet, names = json.load(sys.stdin)
with Client() as client, contextlib.redirect_stdout(sys.stderr):
    names["client"] = client
    exec(snippet, names)
json.dump(names.get("result"), sys.stdout, default=dataclasses.asdict)
"""


class NoHistoryError(RuntimeError):
    """This copy of the project cannot give the release: it is a shallow clone, or no clone."""


@functools.cache
def source():
    """A folder with the release's files, which lasts until this process ends."""
    try:
        archive = subprocess.run(["git", "archive", COMMIT], cwd=_REPOSITORY, capture_output=True)
    except FileNotFoundError:
        raise NoHistoryError("The release is taken from git history, and git is not installed") from None
    if archive.returncode:
        problem = archive.stderr.decode(errors="replace").strip()
        raise NoHistoryError(f"The release, commit {COMMIT}, is not in git history here: {problem}")
    folder = Path(tempfile.mkdtemp(prefix="celeriac-release-")).resolve()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def require():
    """Skips the calling test where there is no history. In CI that is a failure."""
    import pytest

    try:
        source()
    except NoHistoryError as error:
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up(str(error))


def environment(env):
    """`env`, changed so that Python and its child processes find the release before today's code."""
    paths = [str(source() / folder) for folder in _PACKAGES]
    if env.get("PYTHONPATH"):
        paths.append(env["PYTHONPATH"])
    changed = {**env, "PYTHONPATH": os.pathsep.join(paths)}
    changed.pop("PYTHONDONTWRITEBYTECODE", None)  # Or each process would compile the release again.
    return changed


def python(code):
    """A command that runs `code`, and fails unless it was given `environment`."""
    guard = _GUARD.format(packages=list(_PACKAGES.values()), source=str(source()))
    return [sys.executable, "-c", guard + code]


def supervisor():
    """A command that starts a worker, given an agents file and `run_worker`'s options as JSON."""
    return python(_SUPERVISOR)


def run(deployment, snippet, *, released=True, timeout=150, **names):
    """Runs `snippet` in a process of its own, and returns what it assigns to `result`, as JSON data.

    The snippet has `names`, and as `client` the release's client of `deployment`.
    With `released=False` it runs on today's code, for comparison.
    """
    done = subprocess.run(
        python(_CLIENT) if released else [sys.executable, "-c", _CLIENT],
        env=environment(deployment.env) if released else deployment.env,
        cwd=deployment.folder,
        input=json.dumps([snippet, names]),
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, f"{done.stderr}\nThe workers' logs:\n{deployment.logs()}"
    return json.loads(done.stdout)


def call(deployment, function, *arguments, **options):
    """As `run`, for `function(client, *arguments)`. The function's module is imported there."""
    snippet = f"from {function.__module__} import {function.__name__} as function\n"
    snippet += "result = function(client, *arguments)"
    return run(deployment, snippet, arguments=arguments, **options)
