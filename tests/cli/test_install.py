"""Installs the package with only its declared dependencies, and runs the demo far from this checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cli.shell import REPOSITORY, Shell
from tests.docs.pages import TUTORIAL, read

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


def test_the_tutorials_install_lines_bring_every_file_of_the_packages(source, tmp_path):
    """With no dependencies, which pip is slow to install. The next test has those."""
    checkout = shutil.copytree(source, tmp_path / "checkout", ignore=shutil.ignore_patterns("__pycache__"))
    section = TUTORIAL.read_text().partition("## Install")[2].partition("\n## ")[0]
    lines = ['pip() { command pip "$@" --no-deps; }', *(command.line for command in read(section))]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}"
    with Shell(checkout, ["bash", "-e", "-c"], PATH=path) as shell:
        program = Path(shell.run("\n".join([*lines, "command -v celeriac"])).stdout.splitlines()[-1])
    assert program.is_relative_to(checkout)
    [installed] = program.parents[1].glob("lib/*/site-packages")
    files = {
        file.relative_to(checkout / top)
        for top in ("shared", "tasks", "workers")
        for file in (checkout / top).rglob("*.*")
    }
    assert {".py", ".lua", ".html", ".css", ".js"} <= {file.suffix for file in files}
    assert [file for file in files if not (installed / file).exists()] == []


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
    with Shell(folder, program=[venv / "bin/celeriac"], PATH=os.defpath) as shell:
        done = shell.run("demo")
        assert shell.processes() == []
    assert f"To see the timeline: {venv}/bin/celeriac inspect" in done.stderr
    assert "The model is scripted" in done.stderr
    assert int(re.search(r"from (\d+) chunks", done.stderr)[1]) > 1
    assert "skipped" in done.stderr and "the model must answer" in done.stderr
    # This module was read first and summarized away, so its line came through the summary.
    assert "- base64mime.py: Base64 content transfer encoding" in done.stdout
