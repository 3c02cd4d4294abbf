"""Works out which provider a model's name belongs to."""

import re

from pydantic import ValidationError

from celeriac._support.imports import is_import_spec
from celeriac.config.sections import ModelConfig
from celeriac.config.values import PROVIDERS, choose, nearest, unknown_provider
from celeriac.errors import ConfigError

# What follows the colon in Ollama's `mistral:7b` or Bedrock's `...-v2:0`.
_TAG = r"(latest|instruct|text|chat|free|v?\d[\w.:-]*)"
# Also the names of models and of users' modules, so what follows the colon decides.
_SHARED_NAMES = (
    "xai",
    "together",
    "fireworks",
    "cerebras",
    "deepinfra",
    "dashscope",
    "moonshot",
    "minimax",
    "zai",
)
_BEDROCK_VENDORS = (
    "anthropic|amazon|meta|mistral|cohere|ai21|deepseek|openai|qwen|writer|moonshot|minimax|zai"
    "|moonshotai|xai|google|nvidia|twelvelabs"
)
_WELL_KNOWN = (
    ("bedrock", rf"arn:aws[\w-]*:bedrock:|([a-z-]+\.)?({_BEDROCK_VENDORS})\.[a-z]"),
    ("ollama", r"[\w.-]+:(latest|\d[\d.x]*[bm]\b[\w.-]*)$"),
    ("openai", r"(ft:)?(gpt-(?!oss)|chatgpt-|chat-latest$|codex-mini|computer-use|o\d(-|:|$))"),
    ("anthropic", r"claude-"),
    ("gemini", r"(models/)?gemini-"),
    ("deepseek", r"deepseek-[\w.-]+$"),
    ("mistral", r"(open-)?(mi[sx]|minis|magis|codes|devs|pix|vox)tral-[\w.-]+$"),
)


def infer_provider(name: str) -> str | None:
    return next((provider for provider, pattern in _WELL_KNOWN if re.match(pattern, name, re.I)), None)


def split_spec(spec: str) -> tuple[str | None, str]:
    """The provider, if `spec` starts with one, and the model's name, which may have colons of its own."""
    spec = spec.strip()
    head, colon, rest = spec.partition(":")
    provider = choose(head, PROVIDERS)
    class_name, second_colon, name = rest.partition(":")
    is_class = is_import_spec(f"{head}:{class_name}") and class_name.rpartition(".")[2][0].isupper()
    names_adapter = bool(second_colon) and is_class
    is_tag = provider in ("mistral", *_SHARED_NAMES) and re.fullmatch(_TAG, rest)
    if colon and provider in PROVIDERS and not is_tag and not (names_adapter and provider in _SHARED_NAMES):
        return provider, rest.strip()
    if names_adapter:
        return f"{head}:{class_name}", name.strip()
    return None, spec


def misspelt_provider(name: str) -> str | None:
    """The problem with a bare name such as `antropic:claude`, which was surely not meant as one."""
    head, colon, rest = name.partition(":")
    distinct = [provider for provider in (*PROVIDERS, "google") if provider not in _SHARED_NAMES]
    if colon and not re.fullmatch(_TAG, rest) and nearest(head.lower(), distinct, 0.85):
        return unknown_provider(head)
    return None


def no_provider(name: str) -> str:
    head, colon, rest = name.partition(":")
    if is_import_spec(name) and rest[0].isupper():
        return "names an adapter but no model: write module:Class:name"
    if colon and not re.fullmatch(_TAG, rest):
        return unknown_provider(head)
    return (
        "is not a well-known name, so it needs a provider: write provider:name, such as openai:gpt-6-sol. "
        f"The providers are {', '.join(PROVIDERS)}"
    )


def parse_model(spec: str) -> ModelConfig:
    """Read `provider:name`, `module:Class:name` or a well-known name, as `--model` takes them."""
    provider, name = split_spec(spec)
    if not (provider := provider or infer_provider(name)):
        raise ConfigError(f"The model {spec!r} {no_provider(name)}")
    try:
        return ModelConfig(provider=provider, name=name)
    except ValidationError:
        raise ConfigError(f"The model {spec!r} needs a name on one line, as in openai:gpt-6-sol") from None
