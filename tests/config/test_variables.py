import json
import os
import sys

import pytest

from celeriac._support import redaction
from celeriac.config import activate, describe, load_agents

SECRET = "sk-Very-Secret-123"


@pytest.fixture(autouse=True)
def own_process_state(monkeypatch):
    monkeypatch.setattr(os, "environ", {"SET": "here", "EMPTY": "", "API_KEY": SECRET, "PLAIN": SECRET})
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(redaction, "_secrets", frozenset())


@pytest.mark.parametrize(
    ("written", "expanded"),
    [
        ("${SET} and ${SET}", "here and here"),
        ("${UNSET:-a b} ${EMPTY:-c} ${SET:-d}", "a b c here"),
        ("${UNSET:-${SET}}", "here"),
        ("$${SET} $SET $5 ${a.b} {{x}}", "${SET} $SET $5 ${a.b} {{x}}"),
    ],
)
def test_variables_expand(agent, written, expanded):
    assert agent(f"instructions: '{written}'").instructions == expanded


def test_a_value_is_neither_expanded_again_nor_read_as_yaml(agent):
    os.environ["TRICKY"] = "${SET}\ntools: [a:b] # '"
    assert agent("instructions: ${TRICKY}").instructions == os.environ["TRICKY"]


def test_a_variable_can_give_a_number_or_leave_the_default(agent):
    limits = agent("limits:\n  max_parallel_tools: ${N:-4}\n  max_cost: ${COST:-}").limits
    assert (limits.max_parallel_tools, limits.max_cost) == (4, None)


@pytest.mark.parametrize(
    ("written", "part"), [("${UNSET}", "UNSET, which is not set"), ("${SET:x}", "${SET:-default}")]
)
def test_an_unset_or_misspelt_variable_is_refused_with_its_line(agent, refusal, written, part):
    message = refusal(agent, f"name: {written}")
    assert "line 3" in message and part in message


def test_dotenv_fills_in_what_the_environment_lacks_and_loading_changes_nothing(agent, write):
    write("# keys\nSET=file\nexport NEW=\"${SET} too\" # note\nRAW='${SET}'\n", ".env")
    before = dict(os.environ), list(sys.path)
    assert agent("name: ${SET}, ${NEW}, ${RAW}\ntools: [absent:tool]").name == "here, here too, ${SET}"
    assert (dict(os.environ), sys.path) == before
    assert redaction._secrets == frozenset()


def test_activation_loads_dotenv_puts_the_folder_on_the_path_and_guards_its_keys(write, tmp_path):
    write("SET=file\nOPENAI_API_KEY=sk-from-the-file\n", ".env")
    path = write("agents: [{id: a, model: {name: o1, headers: {Authorization: Bearer literal-token}}}]")
    assert list(activate(path)) == ["a"]
    assert (os.environ["SET"], os.environ["OPENAI_API_KEY"]) == ("here", "sk-from-the-file")
    assert sys.path[0] == str(tmp_path)
    assert redaction.redact("sk-from-the-file literal-token") == "*** ***"


def test_a_virtual_environment_called_dotenv_is_ignored(agent, tmp_path):
    (tmp_path / ".env").mkdir()
    assert agent("").id == "a"


@pytest.mark.parametrize(
    ("content", "part"),
    [
        (f"A=1\n\n{SECRET}\n", "line 3: expected NAME=value"),
        (f'A=1\n\nB="{SECRET}\n', "line 3: expected NAME=value"),
        (f"A=1\n\nA={SECRET}\n", "line 3: duplicate key A, with another value on line 1"),
        (f"LONG={SECRET * 9}\n".encode() + "B=2\n".encode("utf-16-le"), "line 2: holds a NUL"),
        (f"A={SECRET}\nB=é".encode("cp1252"), "line 2: byte 0xE9"),
        (
            "A0=xxxxxxxxxx\n" + "".join(f"A{n + 1}={f'${{A{n}}}' * 10}\n" for n in range(12)),
            "passes the limit",
        ),
    ],
)
def test_a_broken_dotenv_is_refused_by_line_and_never_quoted(agent, write, refusal, content, part):
    write(content, ".env")
    message = refusal(agent, "")
    assert ".env, line" in message and part in message and SECRET not in message


@pytest.mark.parametrize(
    "settings",
    [
        "limits: {max_tool_calls: 'X'}",
        "context: {strategy: 'X'}",
        "tools: ['X']",
        "delegates: ['X']",
        "hooks: ['X', 'X']",
        "provider: 'X'",
        "fallback_models: [{provider: 'X', name: a}]",
        "fallback_models: [{name: a, options: {seed: 'X'}}]",
        "limits: {maxToken: 'X'}\ncontext: {trigger_tokens: 1}",
    ],
)
def test_an_error_never_shows_an_expanded_value(agent, refusal, settings):
    assert SECRET not in refusal(agent, settings.replace("X", "${PLAIN}"))


@pytest.mark.parametrize(
    "model",
    [
        f"api_key: {SECRET}",
        f"api_key:{SECRET}",
        f"api_key_env: {SECRET}",
        "api_key_env: '${API_KEY}'",
        f"base_url: 'ftp://me:{SECRET}@127.0.0.1'",
        f"headers: {{X-Key: '{SECRET}é'}}",
        f"headers: {{X-Key: '{SECRET}}}",
    ],
)
def test_an_error_never_shows_a_key_written_in_the_file(agent, refusal, model):
    assert SECRET not in refusal(agent, "", f"{{name: gpt-4o, {model}}}")


def test_a_description_is_json_with_every_secret_masked(write):
    path = write("""
agents:
  - id: a
    instructions: The key is ${API_KEY}.
    model:
      name: gpt-4o
      base_url: http://me:hunter2@127.0.0.1/${API_KEY}?api_key=inline1
      api_key_env: API_KEY
      headers: {X-Custom: inline2}
      options: {max_tokens: 5, extra: {accessToken: inline3}}
    context: {summary: {model: small}}
    mcp_servers:
      s: {command: serve, args: [--token, inline4, --api-key=inline5, --port, 80], env: {DB: inline6}}
""")
    described = describe(load_agents(path)["a"])
    assert not any(secret in json.dumps(described) for secret in (SECRET, "hunter2", "inline"))
    assert described["model"]["api_key_env"] == "API_KEY"
    assert described["model"]["options"]["max_tokens"] == 5
    assert described["mcp_servers"][0]["args"] == ["--token", "***", "--api-key=***", "--port", "80"]
