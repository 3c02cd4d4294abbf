"""Works out which provider a model's name belongs to."""

import re

from pydantic import ValidationError

from celeriac._support.imports import is_import_spec
from celeriac.config.sections import ModelConfig
from celeriac.config.values import PROVIDERS, choose, nearest, unknown_provider
from celeriac.errors import ConfigError

# What follows the colon in Ollama's `mistral:7b` or Bedrock's `...-v2:0`.
_TAG = r"(latest|instruct|text|chat|free|v?\d[\w.:-]*)"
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
    if colon and provider in PROVIDERS and not (provider == "mistral" and re.fullmatch(_TAG, rest)):
        return provider, rest.strip()
    class_name, colon, name = rest.partition(":")
    if colon and is_import_spec(f"{head}:{class_name}") and class_name.rpartition(".")[2][0].isupper():
        return f"{head}:{class_name}", name.strip()
    return None, spec


def misspelt_provider(name: str) -> str | None:
    """The problem with a bare name such as `antropic:claude`, which was surely not meant as one."""
    head, colon, rest = name.partition(":")
    if colon and not re.fullmatch(_TAG, rest) and nearest(head.lower(), (*PROVIDERS, "google"), 0.85):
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
