import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from celeriac.config import describe, load_agents, models, parse_model
from celeriac.config.spellings import OTHER_SPELLINGS

REFERENCE = Path(__file__).parents[2] / "docs" / "configuration.md"


def pick(data, path):
    for key in path.split("."):
        data = data[key]
    return data


def test_an_id_and_a_model_give_the_documented_defaults(agent):
    found = agent("")
    assert (found.limits.max_tool_calls, found.limits.max_parallel_tools) == (100, 1)
    assert (found.context.strategy, found.context.summarize_threshold) == ("summarize", 0.8)
    assert found.summary_model == found.model == models.ModelConfig(provider="openai", name="gpt-4o")
    assert (found.compress_tool_results, found.compress_reasoning_text.min_chars) == (None, 1200)


def test_a_key_with_no_value_means_its_default(agent):
    assert agent("tools:\nlimits:\ncontext: {summary: null, recall: ~}") == agent("")


@pytest.mark.parametrize(
    ("settings", "path", "value"),
    [
        ("limits: {maxParallelTools: 3}", "limits.max_parallel_tools", 3),
        ("context: {summary: {promptMaxTokens: 900}}", "context.summary.prompt_max_tokens", 900),
        ("compressToolResults: {minChars: 9}", "compress_tool_results.min_chars", 9),
        ("compress_tool_results: true", "compress_tool_results.min_chars", 500),
        ("compress_reasoning_text: false", "compress_reasoning_text", None),
        ("limits: {maxToken: 7}", "context.trigger_tokens", 7),
        ("summarization: {maxTokens: 7}", "context.trigger_tokens", 7),
        ("contextStrategy: {maxTokens: 7}", "context.trigger_tokens", 7),
        ("limits: {contextTokenLimit: 7}", "context.target_tokens", 7),
        ("limits: {summaryTokenLimit: 7}", "context.summary.max_tokens", 7),
        ("summarization: {summaryPromptMaxTokens: 7}", "context.summary.prompt_max_tokens", 7),
        (
            "summarization: {promptTemplate: '{{conversation}}'}",
            "context.summary.prompt_template",
            "{{conversation}}",
        ),
        ("summarization: false", "context.strategy", "none"),
        ("summarization: false\nlimits: {maxToken: 7}", "context.trigger_tokens", None),
        ("context: {max_tokens: 7}", "context.window_tokens", 7),
        ("contextStrategy: {type: sliding-window}", "context.strategy", "sliding-window"),
        ("contextStrategy: {maxTurns: 7}", "context.max_turns", 7),
        ("contextStrategy: {preserveRecentTurns: 7}", "context.preserve_recent_turns", 7),
        ("contextStrategy: {type: custom, compress: 'a:b'}", "context.compress", "a:b"),
        ("contextStrategy: {summaryModel: small}", "context.summary.model.name", "small"),
        ("limits: {maxToken: 1000}\ncontext: {trigger_tokens: '1_000'}", "context.trigger_tokens", 1000),
        ("tools: mytools:search", "tools", ["mytools:search"]),
    ],
)
def test_every_spelling_reaches_its_setting(agent, settings, path, value):
    assert pick(describe(agent(settings)), path) == value


@pytest.mark.parametrize(
    ("settings", "names"),
    [
        (
            "limits: {maxToken: 1}\ncontext: {trigger_tokens: 2}",
            ["limits.maxToken", "context.trigger_tokens"],
        ),
        ("loopGuard: true\nloop_guard: false", ["loopGuard", "loop_guard"]),
        ("summarization: false\ncontext: {strategy: compact}", ["summarization", "context.strategy"]),
    ],
)
def test_two_spellings_with_different_values_are_both_named(agent, refusal, settings, names):
    message = refusal(agent, settings)
    assert all(part in message for part in (*names, "line 3", "line 4"))


@pytest.mark.parametrize(
    ("settings", "line", "parts"),
    [
        ("limits:\n  max_tool_cals: 3", 4, ["'max_tool_cals'", "'max_tool_calls'"]),
        ("limits: {maxParalelTools: 3}", 3, ["'maxParalelTools'", "'maxParallelTools'"]),
        ("max_tool_calls: 3", 3, ["limits.max_tool_calls"]),
        ("limits: {max_tokens: 3}", 3, ["limits. Did you mean 'max_total_tokens'", "context.trigger_tokens"]),
        ("limits: {maxTurns: 3}", 3, ["limits. Did you mean 'max_tool_calls'"]),
        ("prompt: Hi", 3, ["instructions"]),
        ("limits:\n  max_parallel_tools: 0", 4, ["max_parallel_tools", "'0'", "greater than or equal to 1"]),
        ("limits: {max_tool_calls: true}", 3, ["whole number"]),
        ("limits: {max_cost: .nan}", 3, ["max_cost"]),
        ("limits: 5", 3, ["limits must be a mapping"]),
        ("context: {summarize_threshold: 80}", 3, ["less than or equal to 1"]),
        ("context: {strategy: sumarize}", 3, ["'sumarize'", "'summarize'"]),
        ("context: {strategy: custom}", 3, ["compress"]),
        ("context: {compress: 'a:b'}", 3, ["strategy: custom"]),
        ("limits:\n  maxToken: 10\n  contextTokenLimit: 11", 5, ["contextTokenLimit", "above the trigger"]),
        ("context: {window_tokens: 100, target_tokens: 90}", 3, ["trigger of 80"]),
        ("context: {summary: {prompt_template: Be brief}}", 3, ["{{conversation}}"]),
        ("context: {summary: {label: my summary}}", 3, ["label"]),
        ("tools:\n  - a:b\n  - mytools.search", 5, ["tools[1]", "module:attribute"]),
        ("tools:\n  - mytools: search", 4, ["no space"]),
        ("hooks:\n  - a:b\n  - a:b", 5, ["duplicate", "line 4"]),
        ("delegates:\n  - a\n  - b", 5, ["'b'", "no such agent"]),
        ("compress_tool_results: 2000", 3, ["min_chars"]),
        ("name: x\nname: y", 4, ["duplicate key 'name'", "line 3"]),
        ("instructions: Note: be brief", 3, ["quotes"]),
        ("name: !!python/object/apply:os.getcwd []", 3, ["tags"]),
        ("mcp_servers: {files: {args: [x]}}", 3, ["`command`", "`url`"]),
        (
            "mcp_servers: {files: {command: x, url: 'http://127.0.0.1'}}",
            3,
            ["url does not go with `command`"],
        ),
        ("mcp_servers:\n  - {name: a, command: x}\n  - {name: a, command: y}", 5, ["duplicate MCP server"]),
        ("fallback_models: [{provider: openai, name: x, base_url: 'localhost:80'}]", 3, ["http://"]),
        ("fallback_models: [{name: o1, provider: ''}]", 3, ["unknown provider"]),
        ("fallback_models: [{name: gpt-4o, price: {input: 1}}]", 3, ["price needs the key 'output'"]),
        ("fallback_models: [{name: gpt-4o, options: {temperature: n/a}}]", 3, ["must be a number"]),
    ],
)
def test_a_fault_names_the_file_the_line_and_the_cause(agent, refusal, settings, line, parts):
    message = refusal(agent, settings)
    assert f"agents.yaml, line {line}:" in message
    assert all(part in message for part in parts), message


@pytest.mark.parametrize(
    ("text", "part"),
    [
        ("", "`agents:`"),
        ("agents: []", "at least one agent"),
        ("- id: a", "`agents:`"),
        ("agent: []", "nearest valid key is 'agents'"),
        ("agents: {id: a, model: gpt-4o}", "`- id:`"),
        ("agents: [{id: a}]", "'model'"),
        ("agents: [{model: gpt-4o}]", "'id'"),
        ("agents:\n- {id: a, model: o1}\n- {id: a, model: o1}", "line 3: duplicate agent id 'a'"),
        ("agents: [{id: a, model: o1}]\n---\nagents: []", "line 3: a second YAML document"),
    ],
)
def test_a_file_of_the_wrong_shape_is_refused(write, refusal, text, part):
    assert part in refusal(load_agents, write(text))


def test_a_missing_file_or_a_folder_is_refused(tmp_path, refusal):
    assert "No such file" in refusal(load_agents, tmp_path / "absent.yaml")
    assert "directory" in refusal(load_agents, tmp_path)


def test_agents_may_be_keyed_by_id_and_share_settings_through_anchors(write):
    text = "x-base: &base {model: gpt-4o, name: Base}\nagents:\n  a: *base\n  b: {<<: *base, name: Own}\n"
    assert [(a.id, a.name) for a in load_agents(write(text)).values()] == [("a", "Base"), ("b", "Own")]


@pytest.mark.parametrize(
    ("spec", "provider", "name"),
    [
        ("OpenAI:gpt-4o", "openai", "gpt-4o"),
        ("openai_responses:o3", "openai-responses", "o3"),
        ("ollama:llama3.1:8b", "ollama", "llama3.1:8b"),
        ("openrouter:qwen/qwen3:free", "openrouter", "qwen/qwen3:free"),
        ("bedrock:amazon.nova-micro-v1:0", "bedrock", "amazon.nova-micro-v1:0"),
        ("my.adapters:Local:tiny:1b", "my.adapters:Local", "tiny:1b"),
    ]
    + [
        (name, provider, name)
        for provider, names in {
            "openai": ["gpt-4o", "o3-mini", "ft:gpt-4o-mini:acme::x1"],
            "anthropic": ["claude-sonnet-4-6"],
            "gemini": ["gemini-2.0-flash"],
            "deepseek": ["deepseek-chat"],
            "mistral": ["mistral-large-latest", "codestral-latest"],
            "ollama": ["llama3.1:8b", "mistral:7b", "deepseek-r1:8b", "gpt-oss:20b"],
            "bedrock": ["us.anthropic.claude-3-5-sonnet-20241022-v2:0", "arn:aws:bedrock:us-east-1:1:a/b"],
        }.items()
        for name in names
    ],
)
def test_a_model_spec_is_split_alike_in_a_file_and_on_the_command_line(agent, spec, provider, name):
    assert agent("", spec).model == parse_model(spec) == models.ModelConfig(provider=provider, name=name)


@pytest.mark.parametrize(
    ("spec", "part"),
    [
        ("antropic:claude", "'anthropic'"),
        ("qwen", "needs a provider"),
        ("openai:", "name"),
        ("mine:Adapter", "module:Class:name"),
    ],
)
def test_a_model_with_no_clear_provider_or_name_is_refused(agent, refusal, spec, part):
    assert part in refusal(parse_model, spec)
    assert part in refusal(agent, "", f"'{spec}'")


def test_the_provider_beside_a_bare_model_wins_over_its_name(agent, refusal):
    assert agent("", "{provider: '', name: o1}").model.provider == "openai"
    assert agent("provider: Azure", "gpt-4o").model.provider == "azure"
    assert agent("provider: ollama", "mistral:7b").model.name == "mistral:7b"
    assert "different providers" in refusal(agent, "provider: groq", "openai:gpt-4o")


GATEWAY = (
    "{provider: openai, name: big, baseUrl: 'http://127.0.0.1:1/v1', api_key_env: K, headers: {X-A: b},"
    " context_window: 9, price: {input: 1, output: 2}, max_concurrency: 2, options: {seed: 1}}"
)


def test_a_bare_summary_model_keeps_the_server_but_not_the_models_own_figures(agent):
    assert agent("context: {summary: {model: claude-small}}", GATEWAY).summary_model == models.ModelConfig(
        provider="openai",
        name="claude-small",
        base_url="http://127.0.0.1:1/v1",
        api_key_env="K",
        headers={"X-A": "b"},
    )


@pytest.mark.parametrize("model", ["'openai:small'", "{name: small, base_url: 'http://127.0.0.1:2'}"])
def test_a_key_and_headers_do_not_follow_a_summary_model_to_another_server(agent, model):
    found = agent(f"context: {{summary: {{model: {model}}}}}", GATEWAY).summary_model
    assert (found.provider, found.api_key_env, found.headers) == ("openai", None, {})


def test_a_bare_fallback_stays_on_a_gateway_but_leaves_another_makers_service(agent):
    settings = "fallback_models: [claude-sonnet-4-6, gpt-4o-mini]"
    assert [m.provider for m in agent(settings).fallback_models] == ["anthropic", "openai"]
    assert {m.base_url for m in agent(settings, GATEWAY).fallback_models} == {"http://127.0.0.1:1/v1"}


def test_options_keep_their_keys_and_types(agent):
    options = (
        "{topP: '0.5', max_tokens: 2_000, store: no, user: '7', mode: OFF, day: 2024-01-02, x: [1e-3, null]}"
    )
    assert json.dumps(agent("", f"{{name: gpt-4o, options: {options}}}").model.options) == json.dumps(
        {"topP": 0.5, "max_tokens": 2000, "store": False, "user": "7", "mode": "OFF", "day": "2024-01-02"}
        | {"x": [0.001, None]}
    )


def test_mcp_servers_may_be_a_list_or_keyed_by_name_and_start_beside_the_file(agent, tmp_path):
    listed = agent("mcp_servers: [{name: files, command: serve, args: [--port, 80], env: {myVar: 1}}]")
    assert listed == agent("mcpServers: {files: {command: serve, args: [--port, 80], env: {myVar: 1}}}")
    (server,) = listed.mcp_servers
    assert (server.args, server.env, server.cwd) == (("--port", "80"), {"myVar": "1"}, str(tmp_path))


def test_importing_the_models_does_not_load_the_yaml_parser():
    code = "import sys, celeriac.config.models; sys.exit('yaml' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_reference_covers_every_key_and_its_examples_load(write, monkeypatch):
    text = REFERENCE.read_text()
    words = {
        word.replace("_", "").lower()
        for code in re.findall(r"`[^`\n]+`", text)
        for word in re.findall(r"\w+", code)
    }
    keys = {key for section in models.Section.__subclasses__() for key in section.model_fields}
    keys |= {part for path in OTHER_SPELLINGS for part in path.split(".")}
    assert {key for key in keys if key.replace("_", "") not in words} == set()
    examples = re.findall(r"```yaml\n(.*?)```", text + REFERENCE.with_name("tools.md").read_text(), re.S)
    assert examples
    for example in examples:
        for name in re.findall(r"\$\{(\w+)\}", example):
            monkeypatch.setenv(name, "value")
        assert load_agents(write(example))
