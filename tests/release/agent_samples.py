"""Agents that between them use every key and spelling of the release's agents file."""

import re

_URL = "http://127.0.0.1:1/v1"  # Never called: the samples are only checked.
_MODEL = {"provider": "openai", "name": "m", "context_window": 50_000}
_EVERY_MODEL_KEY = {
    **_MODEL,
    "base_url": _URL,
    "api_key_env": "SOME_KEY",
    "stream": False,
    "headers": {"team": "a"},
    "options": {"temperature": 0.5},
    "connect_timeout": 11,
    "read_timeout": 12,
    "max_retries": 13,
    "max_concurrency": 14,
    "requests_per_minute": 15,
    "price": {"input": 3, "output": 4},
}
_EVERY_KEY = {
    "name": "Everything",
    "instructions": "Help.",
    "model": _EVERY_MODEL_KEY,
    "fallback_models": [{"name": "spare", "price": {"input": 5, "output": 6}}],
    "tools": ["tests.release.parts:echo"],
    "hooks": ["tests.release.parts:hook"],
    "delegates": ["every key"],
    "output": "tests.release.parts:Invoice",
    "output_repairs": 3,
    "loop_guard": True,
    "compress_tool_results": {"min_chars": 21},
    "max_tool_output_chars": 2200,
    "preserve_reasoning_as_text": True,
    "compress_reasoning_text": {"min_chars": 23},
    "limits": {
        "max_tool_calls": 31,
        "max_parallel_tools": 32,
        "max_total_tokens": 33,
        "max_cost": 34,
        "timeout_seconds": 35,
    },
    "context": {
        "strategy": "custom",
        "compress": "tests.release.parts:keep_all",
        "window_tokens": 40_000,
        "summarize_threshold": 0.7,
        "trigger_tokens": 30_000,
        "target_tokens": 20_000,
        "preserve_recent_turns": 41,
        "max_turns": 42,
        "token_counter": "celeriac:EstimatingCounter",
        "chars_per_token": 3,
        "recall": False,
        "identifier_ledger": False,
        "summary": {
            "model": {"name": "small", "price": {"input": 1, "output": 2}},
            "max_tokens": 510,
            "prompt_max_tokens": 5200,
            "prompt": "Shorten.",
            "prompt_template": "{{previousSummary}} {{conversation}}",
            "label": "recap",
            "placement": "system",
        },
        "compact": {"min_text_chars": 610, "min_tool_result_chars": 620},
    },
    "mcp_servers": [
        {
            "name": "local",
            "type": "stdio",
            "command": "serve",
            "args": ["quietly"],
            "env": {"mode": "a"},
            "cwd": "/",
            "tools": ["find"],
            "prefix": "local_",
            "timeout": 71,
            "connect_timeout": 72,
            "idempotent": True,
            "requires_approval": ["find"],
        },
        {"name": "remote", "type": "streamable-http", "url": _URL, "headers": {"team": "b"}},
    ],
}
_SHORT_FORMS = {
    "limits.max_token": 9001,
    "limits.context_token_limit": 9002,
    "limits.summary_token_limit": 903,
    "summarization.max_tokens": 9004,
    "summarization.summary_prompt_max_tokens": 9005,
    "summarization.prompt_template": "{{conversation}}",
    "summarization": False,
    "context.max_tokens": 9006,
    "context.summary.placement": "tool_pair",
    "context_strategy.type": "Sliding_Window",
    "context_strategy.max_tokens": 9007,
    "context_strategy.max_turns": 8,
    "context_strategy.preserve_recent_turns": 9,
    "context_strategy.summary_model": "small",
    "compress_tool_results": True,
    "compress_reasoning_text": False,
    "tools": "tests.release.parts:echo",
    "limits.max_tool_calls": "1_000",
    "instructions": "${NOT_SET_ANYWHERE:-Help.} $${kept}",
}
_PROVIDERS = "openai openai-responses azure anthropic gemini deepseek bedrock mistral groq openrouter ollama"
_MODEL_NAMES = [
    "anthropic:some-model",
    "ollama:llama3.1:8b",
    "tests.release.parts:Thinker:some-model",
    "gpt-4o",
    "o3",
    "claude-sonnet-4-6",
    "gemini-2.5-flash",
    "deepseek-chat",
    "mistral-large-latest",
    "us.amazon.nova-pro-v1:0",
    "llama3.1:8b",
]


def _camel(value):
    if isinstance(value, list):
        return [_camel(item) for item in value]
    if isinstance(value, dict):
        return {re.sub("_(.)", lambda m: m[1].upper(), key): _camel(item) for key, item in value.items()}
    return value


def _nested(path, value):
    for key in reversed(path.split(".")):
        value = {key: value}
    return value


def samples():
    """Agents by id. The one named `defaults` gives only what is required."""
    compress = {"type": "custom", "compress": "tests.release.parts:keep_all"}
    found = {path: _nested(path, value) for path, value in _SHORT_FORMS.items()}
    found["every key"] = _EVERY_KEY
    found["context_strategy.compress"] = {"context_strategy": compress}
    found |= {f"{name} in camelCase": _camel(agent) for name, agent in found.items()}
    found["defaults"] = {}
    found["summarization on"] = {"summarization": True}
    found["mcp defaults"] = {"mcp_servers": {"local": {"command": "serve"}}}
    found["provider beside model"] = {"provider": "groq", "model": "some-model"}
    for strategy in ("summarize", "sliding-window", "compact", "none"):
        found[f"strategy {strategy}"] = {"context": {"strategy": strategy}}
    for provider in _PROVIDERS.split():
        found[f"provider {provider}"] = {"model": {**_MODEL, "provider": provider, "base_url": _URL}}
    for name in _MODEL_NAMES:
        found[f"model {name}"] = {"model": name}
    return {name: {"model": _MODEL, **agent} for name, agent in found.items()}
