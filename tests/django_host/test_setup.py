"""Commands set Django up before they import tools."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from celeriac.testing import Call, ScriptedModel
from tests.support.deployment import REPOSITORY
from tests.support.lab import tool_results

CELERIAC = Path(sys.executable).with_name("celeriac")
IN_CODE = """
from celeriac import Agent, load_agents
from shop.tools import count_orders

model = load_agents("agents.yaml")["reporter"].model
agent = Agent(id="reporter", model=model, tools=[count_orders])
"""
IN_PROCESS = """
import sys
from celeriac.testing import in_process

with in_process(sys.argv[1]) as client:
    client.submit("reporter", "Go").result(60)
"""


@pytest.fixture
def project(tmp_path):
    folder = shutil.copytree(REPOSITORY / "examples/django_shop", tmp_path / "project")
    (folder / ".env").write_text("DJANGO_SETTINGS_MODULE=shop.settings\n")
    (folder / "in_code.py").write_text(IN_CODE)
    return folder


def run(project, *command, **variables):
    env = {
        "PATH": os.environ["PATH"],
        "HOME": str(project),
        "MODEL_URL": "http://127.0.0.1:1/v1",
        **variables,
    }
    return subprocess.run(command, cwd=project, env=env, capture_output=True, text=True)


@pytest.mark.parametrize("source", ["agents.yaml", "in_code:agent", "in_code.py:agent"])
def test_check_takes_the_settings_from_the_dotenv(project, source):
    done = run(project, CELERIAC, "check", source)
    assert done.returncode == 0, done.stderr
    assert "count_orders" in done.stdout


def test_settings_that_cannot_be_loaded_are_named(project):
    done = run(project, CELERIAC, "check", "agents.yaml", DJANGO_SETTINGS_MODULE="shop.setings")
    assert done.returncode == 2
    assert "DJANGO_SETTINGS_MODULE=shop.setings" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    "command",
    [
        [CELERIAC, "run", "in_code:agent", "Go"],
        [sys.executable, "-c", IN_PROCESS, "agents.yaml"],
    ],
    ids=["run", "in_process"],
)
def test_a_job_with_no_deployment_uses_the_orm(project, postgres, command):
    with ScriptedModel([Call("count_orders", {}), "One."]) as model:
        done = run(project, *command, MODEL_URL=model.config()["base_url"], **postgres.env)
    assert done.returncode == 0, done.stderr
    assert tool_results(model.requests[-1]) == ['{"shipped":1}']


def test_django_is_not_imported_where_it_is_not_used(tmp_path):
    script = (
        "import sys, asyncio; from celeriac_tasks.runtime import calling, user_code; "
        "from celeriac.config.django_setup import set_up_django; set_up_django(); "
        "user_code.call(int); calling.wait_for(asyncio.sleep(0)); "
        "print({'django', 'asgiref'} & set(sys.modules))"
    )
    assert run(tmp_path, sys.executable, "-c", script).stdout == "set()\n"
