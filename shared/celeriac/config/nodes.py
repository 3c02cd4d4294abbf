"""Settings as they were given, in a file or in code, each with its place for messages."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Set, ValuesView
from dataclasses import dataclass
from decimal import Decimal
from enum import Enum

from celeriac._support.bounds import MAX_AGENTS_FILE_DEPTH
from celeriac.config.sections import Section

TOO_DEEP = f"settings are nested deeper than the limit of {MAX_AGENTS_FILE_DEPTH} levels"
_LONGEST_NUMBER = 10**30
_PROSE_KEY = re.compile(r"(instructions|system|system.?message|prompt|prompt.?template)$", re.IGNORECASE)

LISTS = (list, tuple, ValuesView)
"""What code may give as a list. Not a set, whose order would differ between workers."""


class Fault(Exception):
    """What is wrong with a setting, and on which line. Its catcher adds the file's or agent's name."""

    def __init__(self, line: int, problem: str) -> None:
        super().__init__(problem)
        self.line = line


@dataclass(frozen=True, slots=True)
class Given:
    """A value that only code can give, such as a function."""

    value: object


@dataclass(frozen=True, slots=True)
class Node:
    """A scalar stays text until the setting's type is known, so `id: 007` means what it says."""

    value: "str | Given | list[Node] | dict[str, Node]"
    line: int = 0
    """0 in code."""
    quoted: bool = False
    path: str = ""
    """The keys that lead here, as they were spelt."""
    written: str = ""
    """The only form that a message may quote: a scalar before its variables were expanded.

    Text in code has none, since nothing tells a literal from a secret that was put in.
    """

    @property
    def is_null(self) -> bool:
        return not self.quoted and self.value in ("", "~", "null", "Null", "NULL")

    @property
    def place(self) -> str:
        """For a message about another node that must point to this one too."""
        return f"{self.path} (line {self.line})" if self.line else self.path

    def fault(self, problem: str) -> Fault:
        whole = "the file" if self.line else "it"
        return Fault(self.line, f"{self.path or whole} {problem}")

    def wrong(self, problem: str) -> Fault:
        """A fault that also shows the value, where that is safe."""
        if not self.written:
            return self.fault(problem)
        link = "but" if problem.startswith("must") else "which"
        return self.fault(f"is {self.written[:80]!r}, {link} {problem}")

    def mapping(self) -> "dict[str, Node]":
        if not isinstance(self.value, dict):
            raise self.fault("must be a mapping of `key: value` pairs")
        return self.value

    def items(self) -> "list[Node]":
        """One entry stands for a list of one."""
        return self.value if isinstance(self.value, list) else [self]

    def text(self) -> str:
        if isinstance(self.value, Given):
            raise self.fault(f"cannot take this {type(self.value.value).__name__}")
        if not isinstance(self.value, str):
            hint = "; put quotes around text that has `: ` or starts with `{`"
            is_yaml_slip = self.line and isinstance(self.value, dict)
            raise self.fault("must be a single value" + (hint if is_yaml_slip else ""))
        return self.value

    def text_or_object(self) -> object:
        return self.value.value if isinstance(self.value, Given) else self.text()


def path_to(path: str, key: str) -> str:
    shown = key if key.isprintable() and 0 < len(key) <= 80 else ascii(key[:80])
    return f"{path}.{shown}" if path else shown


def from_code(value: object, path: str = "", depth: int = 0) -> Node:
    """The nodes that a JSON file would give for the same settings, with other objects kept."""
    if depth > MAX_AGENTS_FILE_DEPTH:
        raise Fault(0, TOO_DEEP)
    if isinstance(value, Section):
        value = value.given()
    elif isinstance(value, Enum):
        value = value.value
    elif isinstance(value, os.PathLike):
        if _PROSE_KEY.search(path) and "mcp" not in path.lower():
            raise Fault(0, f"{path} takes the text itself, not a path: pass path.read_text()")
        value = os.fspath(value)
    elif isinstance(value, Set | Iterator):
        raise Fault(0, f"{path} cannot take this {type(value).__name__}: give a list")
    if isinstance(value, Mapping):
        pairs = {str(k): from_code(v, path_to(path, str(k)), depth + 1) for k, v in value.items()}
        return Node(pairs, path=path)
    if isinstance(value, LISTS):
        return Node([from_code(v, f"{path}[{i}]", depth + 1) for i, v in enumerate(value)], path=path)
    if isinstance(value, str):
        return Node(value, quoted=True, path=path)
    if value is None:
        return Node("", path=path)
    if _is_plain_number(value):
        return Node(str(value).lower(), path=path, written=str(value))
    return Node(Given(value), path=path)


def _is_plain_number(value: object) -> bool:
    if isinstance(value, int):
        return abs(value) < _LONGEST_NUMBER
    return isinstance(value, float | Decimal) and math.isfinite(value)
