"""The README's files and commands, as they are written, with a scripted model in place of OpenAI's."""

import json
import re
import shlex
import subprocess
import sys

from celeriac.testing import Call, ScriptedModel
from tests.cli.shell import REPOSITORY

README = (REPOSITORY / "README.md").read_text()


def clerk(request):
    last = request["messages"][-1]
    if last["role"] == "tool":
        return f"{last['content']} in stock."
    return Call("stock", {"item": "tent" if "tents" in last["content"] else "stove"})


def test_the_readmes_agent_runs_from_the_command_line_and_from_python(shell):
    files = dict(re.findall(r"```\w+\n# (\w+\.\w+)\n(.*?)```", README, re.DOTALL))
    [command] = re.findall(r"^celeriac (run .*)", README, re.MULTILINE)
    [service] = re.findall(r"`celeriac (up .*?)`", README)
    with ScriptedModel(clerk) as model:
        scripted = json.dumps(model.config(name="gpt-5.4-mini"))
        for name, text in files.items():
            (shell.folder / name).write_text(text.replace("openai:gpt-5.4-mini", scripted))
        assert shell.run(*shlex.split(command)).stdout == "2 in stock.\n"

        shell.start(*shlex.split(service), "--port", 0).expect("Ready")
        done = subprocess.run(
            [sys.executable, "app.py"],
            cwd=shell.folder,
            env=shell.env,
            capture_output=True,
            text=True,
            check=True,
        )
    assert done.stdout.startswith("run_started")
    assert done.stdout.endswith("2 in stock.\n0 in stock.\n")


def test_the_readmes_test_passes(shell):
    for name, text in re.findall(r"```python\n# (\w+\.py)\n(.*?)```", README, re.DOTALL):
        (shell.folder / name).write_text(text)
    test = "import test_clerk; test_clerk.test_clerk_looks_up_the_stock()"
    subprocess.run([sys.executable, "-c", test], cwd=shell.folder, env=shell.env, check=True)


def test_every_link_between_pages_leads_somewhere():
    for page in [REPOSITORY / "README.md", *REPOSITORY.glob("docs/*.md"), *REPOSITORY.glob("examples/*.md")]:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
                assert anchor in anchors, f"{page.name} links to {path}#{anchor}"
