"""Finds the secrets among an agent's settings, and shows the settings without them."""

import re
from collections.abc import Iterator
from typing import Any

from celeriac._support.redaction import MASK, redact
from celeriac.config.agent import Agent
from celeriac.config.values import PROVIDERS, is_secret_name

_SHORTEST_INSIDE_TEXT = 4


def secrets_of(agent: Agent) -> set[str]:
    found = {*agent._secrets, *_named_secrets(agent.model_dump(mode="json"))}
    # A server that refuses "Bearer abc" quotes only "abc".
    found |= {value.partition(" ")[2] for value in found if re.match(r"(?i)(bearer|basic|token) ", value)}
    # A local server's stand-in key is often just its name.
    return {value for value in found if len(value) >= _SHORTEST_INSIDE_TEXT and value not in PROVIDERS}


def _named_secrets(data: Any, name: str = "") -> Iterator[str]:
    if isinstance(data, dict):
        for key, value in data.items():
            yield from _named_secrets(value, key)
    elif isinstance(data, list):
        for before, value in zip(["", *data], data, strict=False):
            is_option = name == "args" and str(before).startswith("-") and "=" not in str(before)
            yield from _named_secrets(value, before if is_option else "")
            if name == "args" and (pair := re.fullmatch(r"([\w-]+)(?:=|: )(.+)", str(value))):
                yield from _named_secrets(pair[2], pair[1])
    elif isinstance(data, str) and is_secret_name(name) and not data.startswith("-"):
        yield data


def describe(agent: Agent) -> dict[str, Any]:
    """The resolved settings as JSON data that is safe to print."""
    secrets = sorted(secrets_of(agent), key=len, reverse=True)

    def mask(data: Any, name: str) -> Any:
        if isinstance(data, dict):
            hidden = name in ("headers", "env")
            return {key: MASK if hidden else mask(value, key) for key, value in data.items()}
        if isinstance(data, list):
            return [mask(value, "") for value in data]
        if is_secret_name(name):
            return MASK
        if not isinstance(data, str):
            return data
        for secret in secrets:
            data = data.replace(secret, MASK)
        if name in ("url", "base_url"):
            data = re.sub(r"(?<=://)[^/:@]+(?=@)", MASK, data, count=1)
        return redact(data)

    return {key: mask(value, key) for key, value in agent.model_dump(mode="json").items()}
