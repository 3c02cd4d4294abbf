"""Vercel's AI SDK against a server process. TEST_NPM_PREFIX names another folder that has its packages."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from celeriac.testing import Call
from tests.cli.shell import REPOSITORY
from tests.http.common import KEY

PREFIX = Path(os.environ.get("TEST_NPM_PREFIX") or REPOSITORY / ".venv-test/npm")


def model(request):
    role, text = request["messages"][-1]["role"], request["messages"][-1]["content"]
    if role == "tool":
        return "Denied." if "denied" in text else f"Got {text}."
    if text == "count":
        return " ".join(
            each["content"] for each in request["messages"] if each["role"] == "assistant" and each["content"]
        )
    return '{"customer": "Ann", "total": 3}' if text == "invoice" else Call(text, {"text": text})


@pytest.mark.skipif(
    not (shutil.which("node") and (PREFIX / "node_modules/@ai-sdk/openai").is_dir()),
    reason="the test extra cannot install Node packages: npm install --prefix .venv-test/npm ai@6 @ai-sdk/openai@3 zod",
)
def test_vercels_sdk_streams_approves_denies_replays_its_history_and_gets_typed_answers(server, lab):
    lab.script(model)
    done = subprocess.run(
        [shutil.which("node"), "--input-type=module"],
        input=Path(__file__).with_name("vercel.mjs").read_text(),
        cwd=PREFIX,
        env={"BASE_URL": server.url, "API_KEY": KEY},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    answers = ["Got echo.", "Got echo_approved.", "Denied."]
    chat = [*answers, " ".join(answers)]
    typed = {"customer": "Ann", "total": 3}
    assert json.loads(done.stdout) == {"plain": chat, "streamed": chat, "chat": "Got echo.", "typed": typed}
