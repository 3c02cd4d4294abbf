"""Installs the package with only its declared dependencies, and runs the demo far from this checkout."""

import re
import shutil
import subprocess
import sys

import pytest

from tests.cli.shell import REPOSITORY, Shell

pytestmark = pytest.mark.timeout(600)


def uv(*args):
    subprocess.run([sys.executable, "-m", "uv", "--quiet", *map(str, args)], check=True)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The files that the Dockerfile copies, which must be enough to build from."""
    folder = tmp_path_factory.mktemp("source")
    for names in re.findall(r"^COPY (?!--)(.+) \S+$", (REPOSITORY / "Dockerfile").read_text(), re.MULTILINE):
        for name in names.split():
            copy = shutil.copytree if name.endswith("/") else shutil.copy
            copy(REPOSITORY / name, folder / name)
    return folder


@pytest.fixture(scope="module")
def venv(tmp_path_factory):
    folder = tmp_path_factory.mktemp("venv")
    uv("venv", "--python", sys.executable, folder)
    return folder


def wheel(source, folder):
    uv("build", "--wheel", "--python", sys.executable, "--out-dir", folder, source)
    return next(folder.glob("*.whl"))


def git_url(source, folder):
    shutil.copytree(source, folder, ignore=shutil.ignore_patterns("__pycache__"))
    git = ["git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for args in (["init", "-q"], ["add", "."], ["commit", "-q", "--no-gpg-sign", "-m", "Source"]):
        subprocess.run([*git, *args], check=True)
    return f"celeriac @ git+{folder.as_uri()}"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_an_install_runs_the_demo_beside_a_users_own_tasks_module(package, source, venv, tmp_path):
    uv(
        "pip",
        "install",
        "--python",
        venv,
        "--reinstall-package",
        "celeriac",
        package(source, tmp_path / "built"),
    )
    folder = tmp_path / "project"
    folder.mkdir()
    for name in ("tasks", "workers", "shared", "celery"):
        (folder / f"{name}.py").write_text(f"raise SystemExit('the wrong {name} was imported')")
    with Shell(folder, program=[venv / "bin/celeriac"]) as shell:
        done = shell.run("demo")
        assert shell.processes() == []
    assert "The model is scripted" in done.stderr
    assert int(re.search(r"from (\d+) chunks", done.stderr)[1]) > 1
    assert "skipped" in done.stderr and "the model must answer" in done.stderr
    # This module was read first and summarized away, so its line came through the summary.
    assert "- base64mime.py: Base64 content transfer encoding" in done.stdout
