"""Finds the size of a model's context window."""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from celeriac.config.models import ModelConfig

FALLBACK_WINDOW = 8192
"""The tokens assumed for a model of which nothing is known."""

_TABLE = {
    name: tokens
    for tokens, names in {
        128_000: "gpt-4o gpt-4o-mini gpt-4-turbo o1-mini mistral-large-latest",
        200_000: "o1 o3 o3-mini o4-mini claude-sonnet-4-6 claude-3-5-sonnet claude-3-opus claude-3-haiku",
        1_048_576: "gemini-2.0-flash gemini-2.0-pro gemini-1.5-flash",
        2_097_152: "gemini-1.5-pro",
        131_072: "llama3.1 llama3.2 llama3.3",
        64_000: "deepseek-chat deepseek-coder deepseek-reasoner",
    }.items()
    for name in names.split()
}
# `us.anthropic.` or `openai:`. A name such as `llama3.1` has a digit before its dot.
_PREFIX = re.compile(r"[a-z][a-z_-]*[.:](?=[a-z])")
_SUFFIX = re.compile(r"([:@][^:@]*|-(v\d+|\d{4}-\d\d-\d\d|\d\d-\d\d|\d{8}|\d{3,4}|latest|preview|exp))$")


@dataclass(frozen=True, slots=True)
class Window:
    """A model's context window."""

    tokens: int
    """The most that a request and its reply may take together."""
    guessed: bool
    """True if nothing is known about the model, so that `tokens` is only the fallback."""


def context_limit(model: str, fallback: int = 0) -> int:
    """The size of a model's context window, in tokens. It needs no network.

    Args:
        model: The model's name, in any case. It may have a provider's prefix and a date or tag, as in
            `openai:gpt-5.5-2026-04-23` or `llama3.1:8b`.
        fallback: What to return for a model that is not known. 0 means 8,192.
    """
    return _known(model, "") or fallback or FALLBACK_WINDOW


def resolve_window(model: "ModelConfig", override: int = 0) -> Window:
    """A model's window: the first of `override`, its `context_window` and what is known of its name.

    Args:
        model: The model's settings.
        override: An agent's `context.window_tokens`. 0 means that it is not set.
    """
    tokens = override or model.context_window or _known(model.name, model.provider)
    return Window(tokens or FALLBACK_WINDOW, guessed=not tokens)


def _spellings(model: str) -> Iterator[str]:
    """The name with ever fewer prefixes and suffixes, so that the most exact match wins."""
    whole = model.strip().lower()
    yield whole
    rest = whole.rpartition("/")[2]
    while True:
        name = rest
        yield name
        while suffix := _SUFFIX.search(name):
            name = name[: suffix.start()]
            yield name
        if not (prefix := _PREFIX.match(rest)):
            return
        rest = rest[prefix.end() :]


@functools.lru_cache(maxsize=256)
def _known(model: str, provider: str) -> int:
    names = list(dict.fromkeys(_spellings(model)))
    for name in names:
        # Gateways write `claude-3.5-sonnet`, and `mistral-large-2411` is a dated `mistral-large-latest`.
        for key in (name, name.replace(".", "-"), f"{name}-latest"):
            if key in _TABLE:
                return _TABLE[key]

    from genai_prices.data_snapshot import get_snapshot

    for name in names:
        for provider_id in dict.fromkeys((provider or None, None)):
            try:
                _, found = get_snapshot().find_provider_model(name, None, provider_id, None)
            except LookupError:
                continue
            if found.context_window:
                return found.context_window
    return 0
