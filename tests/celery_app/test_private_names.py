"""Celeriac's use of the private names of Celery and kombu is guarded, and kept in one file."""

import ast
import os
import re
from pathlib import Path

import celery
import kombu
import pytest

from celeriac_workers.celery_app import private
from tests.faults.common import PLAIN, answer, call_the_prompt
from tests.support.deployment import REPOSITORY

# One name for each patch, at least.
PRIVATE_NAMES = {
    "_brpop_start",
    "_queue_cycle",
    "_connparams",
    "conn_or_acquire",
    "buffer_limit",
    "do_restore",
    "ensure_connected",
    "maybe_shutdown",
    "all_total_count",
    "Panel",
    "new_missing",
    "_group_buffer",
    "call_soon",
    "on_task_message",
}
PUBLIC_MODULES = {"celery", "celery.exceptions", "celery.schedules", "kombu", "kombu.exceptions"}
# Celery's user guide shows how to subclass its Request.
PUBLIC_MODULES.add("celery.worker.request")
# In the reference of kombu.
PUBLIC_MODULES |= {"kombu.utils.encoding", "kombu.utils.json", "kombu.message"}
# A worker takes a pool class of one's own.
PUBLIC_MODULES.add("celery.concurrency")

pytestmark = pytest.mark.skipif("TEST_BROKER_URL" in os.environ, reason="Some patches are for Redis alone")


def log_of_a_job(lab):
    lab.script(call_the_prompt)
    lab.start_worker(loglevel="DEBUG")
    assert answer(lab.client.submit("plain", "echo_again text=done")) == "done"
    return lab.logs()


def copy_with_other_names(package, names, folder):
    """As a later release might be: it works, but calls these things something else."""
    pattern = re.compile(rf"\b({'|'.join(names)})\b")
    root = Path(package.__file__).parent
    for source in root.rglob("*.py"):
        target = folder / source.relative_to(root.parent)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(pattern.sub(r"\1_renamed", source.read_text()))


def test_every_patch_applies_to_the_installed_versions(make_lab):
    log = log_of_a_job(make_lab([PLAIN]))
    assert "Going without" not in log
    assert [patch.name for patch in private.PATCHES if f"Using {patch.name}." not in log] == []


# Some patches are tried only where another has applied, so no one worker can lack them all.
@pytest.mark.parametrize(
    "kept, spared",
    [
        ({"_brpop_start"}, {"batched pops", "the watch on pops"}),
        ({"conn_or_acquire", "buffer_limit"}, {"the broker's own Redis client", "batched events"}),
    ],
)
def test_without_the_names_a_worker_says_so_once_and_finishes_a_job(make_lab, tmp_path, kept, spared):
    for package in (celery, kombu):
        copy_with_other_names(package, (PRIVATE_NAMES | {"apply_async"}) - kept, tmp_path)
    log = log_of_a_job(make_lab([PLAIN], env={"PYTHONPATH": f"{tmp_path}{os.pathsep}{REPOSITORY}"}))
    lines = {patch.name: log.count(f"Going without {patch.name},") for patch in private.PATCHES}
    assert lines == {patch.name: int(patch.name not in spared) for patch in private.PATCHES}
    assert "Traceback" not in log


def reaches_into_celery(node, in_celery_app):
    if isinstance(node, ast.Import | ast.ImportFrom):
        modules = [node.module or ""] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names]
        theirs = {name for name in modules if name.partition(".")[0] in ("celery", "kombu", "billiard")}
        return bool(theirs - PUBLIC_MODULES)
    if not isinstance(node, ast.Attribute) or ast.unparse(node.value) == "self":
        return False
    underscored = re.fullmatch(r"_[a-z_]*[a-z]", node.attr) and ast.unparse(node) != "os._exit"
    return node.attr in PRIVATE_NAMES or (in_celery_app and bool(underscored))


def test_no_other_file_touches_a_private_name():
    uses = {
        path.relative_to(REPOSITORY).as_posix()
        for folder in ("shared", "tasks", "workers")
        for path in (REPOSITORY / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if reaches_into_celery(node, in_celery_app=path.parent.name == "celery_app")
    }
    assert uses == {"workers/celeriac_workers/celery_app/private.py"}
