"""`${VAR}` in an agents file, and the `.env` beside it."""

import io
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from dotenv.parser import parse_stream

from celeriac._support.bounds import MAX_AGENTS_FILE_BYTES
from celeriac._support.textfiles import read_text
from celeriac.config.nodes import Fault, Node, path_to
from celeriac.config.values import is_secret_name
from celeriac.errors import ConfigError

# Aliases and variables can both multiply a small file's text.
_MAX_EXPANDED_CHARS = 4 * MAX_AGENTS_FILE_BYTES
_REFERENCE = re.compile(
    r"""(?P<escape>\$\$\{)
      | \$\{ (?P<name>[A-Za-z_]\w*+) (?: :- (?P<default>(?:[^{}]++|\{[^{}]*+\})*+) )? \}
      | \$\{ (?P<botched>[A-Z_][A-Z\d_]*+) (?:[:?=-]|$)""",
    re.ASCII | re.VERBOSE,
)
_SURROGATE = re.compile("[\ud800-\udfff]")


class Variables:
    def __init__(self, values: Mapping[str, str], *, required: bool = True) -> None:
        self._values = values
        self._required = required
        self._room = _MAX_EXPANDED_CHARS
        self.secrets: set[str] = set()
        """The values used so far whose variable, or whose place, is named like a secret."""

    def resolve(self, node: Node, path: str = "") -> Node:
        """A copy of the tree with variables expanded, in which each node knows its path."""
        node = replace(node, path=path)
        if isinstance(node.value, list):
            return replace(node, value=[self.resolve(v, f"{path}[{i}]") for i, v in enumerate(node.value)])
        if isinstance(node.value, dict):
            pairs = {}
            for key, child in node.value.items():
                self._admit(key, node)
                pairs[key] = self.resolve(child, path_to(path, key))
            return replace(node, value=pairs)
        return replace(node, value=self.expand(node.text(), node), written=node.text())

    def expand(self, text: str, node: Node) -> str:
        def substitute(match: re.Match[str]) -> str:
            name = match["name"]
            if match["escape"]:
                return "${"
            if not name:
                if not self._required:
                    return match[0]
                name = match["botched"][:80]
                raise node.fault(
                    f"must spell a variable ${{{name}}} or ${{{name}:-default}}; $${{ is a plain ${{"
                )
            value = self._values.get(name)
            if not value and match["default"] is not None:
                return self.expand(match["default"], node)
            if value is None and self._required:
                raise node.fault(
                    f"uses the variable {name[:80]}, which is not set. Set it in the environment or in .env "
                    "beside this file, or give it a default with ${VAR:-default}. For plain text, write $${"
                )
            if value and (is_secret_name(name) or is_secret_name(node.path.rpartition(".")[2])):
                self.secrets.add(value)
            return self._admit(value or "", node)

        return _REFERENCE.sub(substitute, self._admit(text, node))

    def _admit(self, text: str, node: Node) -> str:
        self._room -= len(text)
        if self._room < 0:
            raise node.fault(f"passes the limit of {_MAX_EXPANDED_CHARS:,} characters once all is expanded")
        if not text.isascii() and _SURROGATE.search(text):
            raise node.fault("holds text that is not valid Unicode")
        return text


def read_dotenv(folder: Path) -> dict[str, str]:
    """The variables that `.env` adds to the environment. No message quotes the file: it holds keys."""
    path = folder / ".env"
    # A virtual environment is sometimes called .env too.
    if not os.path.exists(path) or os.path.isdir(path):
        return {}
    known = dict(os.environ)
    variables = Variables(known, required=False)
    seen: dict[str, tuple[str, int]] = {}
    try:
        for key, value, (source, line), broken in parse_stream(
            io.StringIO(read_text(path, MAX_AGENTS_FILE_BYTES))
        ):
            line += source[: len(source) - len(source.lstrip())].count("\n")
            if key is None and not broken:
                continue
            if "\0" in source:
                raise Fault(line, "holds a NUL byte, as when UTF-16 is appended to UTF-8; save it as UTF-8")
            if key is None or value is None or not re.fullmatch(r"[\w.:-]+", key):
                raise Fault(line, "expected NAME=value, with any quotes closed")
            if seen.setdefault(key, (value, line))[0] != value:
                raise Fault(line, f"duplicate key {key}, with another value on line {seen[key][1]}")
            if not source.partition("=")[2].lstrip().startswith("'"):
                value = variables.expand(value, Node(value, line, path=key))
            known.setdefault(key, value)
    except Fault as fault:
        raise ConfigError(f"{path}, line {fault.line}: {fault}") from None
    return {key: known[key] for key in seen if key not in os.environ}
