"""`{{deps.KEY}}` in an MCP server's headers, which each run fills in from its own deps."""

import re
from collections.abc import Mapping
from typing import Any

from celeriac.errors import ConfigError

_START = re.compile(r"\{\{\s*deps\.")
_WHOLE = re.compile(r"\{\{\s*deps\.([^{}\s]+)\s*\}\}")
_HEADER_TEXT = re.compile(r"[\t -~]*")
_LONGEST_VALUE = 32_768


def mentions_deps(setting: Any) -> bool:
    """Whether `{{deps.` occurs anywhere in this text, list or mapping."""
    if isinstance(setting, Mapping):
        return mentions_deps([*setting, *setting.values()])
    if isinstance(setting, list | tuple):
        return any(map(mentions_deps, setting))
    return isinstance(setting, str) and bool(_START.search(setting))


def is_well_formed(template: str) -> bool:
    """Whether each `{{deps.` goes on with a key and `}}`."""
    return not mentions_deps(_WHOLE.sub("", template))


def values_for(server_name: str, headers: Mapping[str, str], deps: Mapping[str, Any]) -> dict[str, str]:
    """The text for each key that the headers use.

    Raises:
        ConfigError: If one is missing, or cannot go in a header. The message quotes no value.
    """
    values = {}
    for header, template in headers.items():
        for key in _WHOLE.findall(template):
            if problem := _problem(deps, key):
                raise ConfigError(
                    f"MCP server {server_name!r}: the header {header} needs the run's deps[{key!r}], "
                    f"which {problem}"
                )
            values[key] = str(deps[key])
    return values


def fill(headers: Mapping[str, str], values: Mapping[str, str]) -> dict[str, str]:
    """The headers with these values in. A value that looks like a placeholder stays as it is."""
    return {name: _WHOLE.sub(lambda found: values[found[1]], text).strip() for name, text in headers.items()}


def _problem(deps: Mapping[str, Any], key: str) -> str | None:
    if key not in deps:
        return f"is missing. Pass it as submit(..., deps={{{key!r}: ...}})"
    if type(deps[key]) not in (str, int):
        return "must be text or a whole number"
    text = str(deps[key])
    if not _HEADER_TEXT.fullmatch(text):
        return "must be one line of ASCII text"
    if not text.strip():
        return "is empty"
    return f"is longer than {_LONGEST_VALUE:,} characters" if len(text) > _LONGEST_VALUE else None
