"""Finds the size of a model's context window."""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from celeriac._support.window_tables import FAMILIES, INPUT_CAPS, PRICE_LISTS, WINDOWS

if TYPE_CHECKING:
    from celeriac.config.models import ModelConfig

FALLBACK_WINDOW = 8192
"""The tokens assumed for a model of which nothing is known."""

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


def most_input(model: "ModelConfig", window: int) -> int:
    """The most that a request may take of `window`. A window above the known one is taken on trust."""
    caps = [(largest, cap) for start, largest, cap in INPUT_CAPS if _is_named(model.name, start)]
    if not caps:
        return window
    size = max(window, _known(model.name, model.provider))
    return min(window, next((cap for largest, cap in caps if size <= largest), window))


def _is_named(model: str, start: str) -> bool:
    return any(re.match(start, name) for name in _spellings(model))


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
            if key in WINDOWS:
                return WINDOWS[key]

    from genai_prices.data_snapshot import get_snapshot

    for name in names:
        for provider_id in dict.fromkeys((PRICE_LISTS.get(provider, provider) or None, None)):
            try:
                _, found = get_snapshot().find_provider_model(name, None, provider_id, None)
            except LookupError:
                continue
            if found.context_window:
                return found.context_window
    return next((tokens for start, tokens in FAMILIES if _is_named(model, start)), 0)
