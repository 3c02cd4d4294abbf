"""Parses YAML or JSON into nodes that know their line, within the limits on an agents file.

Scalars stay text until the setting's type is known, so `id: 007` and `name: no` mean what they say.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import yaml

from celeriac._support.bounds import MAX_AGENTS_FILE_DEPTH, MAX_AGENTS_FILE_NODES
from celeriac._support.textfiles import json_problem
from celeriac.config.nodes import TOO_DEEP, Fault, Node

_UNPRINTABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ufffe\uffff]")
_JSON_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"|[{}\[\]\n]|[^\s,:{}\[\]"]+')
_JSON_BRACKETS = {
    "{": lambda mark: yaml.MappingStartEvent(None, None, True, mark),
    "[": lambda mark: yaml.SequenceStartEvent(None, None, True, mark),
    "}": yaml.MappingEndEvent,
    "]": yaml.SequenceEndEvent,
}


def parse(text: str, *, is_json: bool) -> Node:
    if is_json or text.lstrip().startswith("{"):
        try:
            json.loads(text, parse_int=str, object_pairs_hook=len)
            return _Composer(_json_events(text)).document()
        except RecursionError:
            raise Fault(1, TOO_DEEP) from None
        except json.JSONDecodeError as error:
            if is_json:
                raise Fault(error.lineno, json_problem(error)) from None
    if found := _UNPRINTABLE.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise Fault(line, f"the control character U+{ord(found[0]):04X} is not allowed in YAML")
    try:
        return _Composer(yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))).document()
    except yaml.MarkedYAMLError as error:
        raise _syntax_fault(error, text) from None
    except (yaml.YAMLError, ValueError) as error:
        raise Fault(1, f"not valid YAML ({type(error).__name__})") from None


def _syntax_fault(error: yaml.MarkedYAMLError, text: str) -> Fault:
    # The parser's own message would quote the line, which may hold a key.
    index = error.problem_mark.line if error.problem_mark else 0
    if "nesting depth" in str(error.problem):  # The scanner reads ahead, and may meet its own limit first.
        return Fault(index + 1, TOO_DEEP)
    problem = f"not valid YAML: {error.problem}"
    if error.context_mark and error.context_mark.line != index:
        problem += f" ({error.context} from line {error.context_mark.line + 1})"
    *_, previous, line = ["", *text.split("\n", index + 1)[: index + 1]]
    if line[: len(line) - len(line.lstrip())].strip(" "):
        problem += ". Indent with plain spaces, not tabs or no-break spaces"
    elif line.startswith("```"):
        problem += ". Remove the Markdown fence"
    elif ":\xa0" in previous + line:
        problem += ". A colon here or on the line above has a no-break space after it, not a plain one"
    elif "${" in line:
        problem += '. Inside {...} or [...], put quotes around "${VAR}"'
    elif "mapping values" in problem:
        problem += ". Check the indentation, and put quotes around text that has `: `"
    return Fault(index + 1, problem)


def _json_events(text: str) -> Iterator[Any]:
    """Valid JSON as YAML events. YAML parsers refuse some JSON: tabs, and emoji as surrogate escapes."""
    mark: Any = yaml.Mark("", 0, 0, 0, None, 0)
    for match in _JSON_TOKEN.finditer(text):
        token = match[0]
        if token == "\n":
            mark = yaml.Mark("", 0, mark.line + 1, 0, None, 0)
        elif token in _JSON_BRACKETS:
            yield _JSON_BRACKETS[token](mark)  # type: ignore[operator]
        elif token[0] == '"':
            yield yaml.ScalarEvent(None, None, (False, True), json.loads(token), mark, style='"')
        else:
            yield yaml.ScalarEvent(None, None, (True, False), token, mark)


class _Composer:
    """Builds nodes from events. An alias is shared, but counts as the copy that it stands for."""

    def __init__(self, events: Iterator[Any]) -> None:
        self._events = (
            event for event in events if isinstance(event, yaml.NodeEvent | yaml.CollectionEndEvent)
        )
        self._anchors: dict[str, tuple[Node, int, int]] = {}
        self._count = 0
        self._deepest = 0

    def document(self) -> Node:
        nodes = []
        for event in self._events:
            if not (node := self._node(event, 1)).is_null:
                nodes.append(node)
            if len(nodes) > 1:
                raise Fault(node.line, "a second YAML document starts here; list all agents in one")
        return nodes[0] if nodes else Node("", 1)

    def _node(self, event: Any, depth: int) -> Node:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise Fault(line, f"the alias *{event.anchor} has no complete anchor above it")
            node, size, height = self._anchors[event.anchor]
            self._grow(line, size, depth + height)
            return node
        count, deepest, self._deepest = self._count, self._deepest, 0
        self._grow(line, 1, depth)
        tag = (event.tag or "").removeprefix("tag:yaml.org,2002:")
        if tag not in ("", "str", "int", "float", "bool", "null", "seq", "map"):
            raise Fault(line, "YAML tags are not supported; put quotes around text that starts with `!`")
        if isinstance(event, yaml.ScalarEvent):
            node = Node(event.value, line, quoted=tag == "str" or bool(event.style and not tag))
        elif isinstance(event, yaml.SequenceStartEvent):
            node = Node(list(self._children(depth)), line)
        else:
            node = Node(self._pairs(depth), line)
        if event.anchor:
            self._anchors[event.anchor] = (node, self._count - count, self._deepest - depth)
        self._deepest = max(deepest, self._deepest)
        return node

    def _children(self, depth: int) -> Iterator[Node]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield self._node(event, depth + 1)

    def _pairs(self, depth: int) -> dict[str, Node]:
        own: dict[str, Node] = {}
        merged: dict[str, Node] = {}
        children = self._children(depth)
        for key, value in zip(children, children, strict=True):
            if not isinstance(key.value, str):
                raise Fault(key.line, "a key must be text; put quotes around text that starts with `{`")
            if key.value == "<<" and not key.quoted:
                for source in value.value if isinstance(value.value, list) else [value]:
                    if not isinstance(source.value, dict):
                        raise Fault(key.line, "`<<` takes a mapping or a list of mappings")
                    for name, child in source.value.items():
                        merged.setdefault(name, child)
            elif key.value in own:
                raise Fault(
                    key.line, f"duplicate key {key.value[:80]!r}, first on line {own[key.value].line}"
                )
            else:
                own[key.value] = replace(value, line=key.line)
        return merged | own

    def _grow(self, line: int, nodes: int, depth: int) -> None:
        self._count += nodes
        self._deepest = max(self._deepest, depth)
        if depth > MAX_AGENTS_FILE_DEPTH:
            raise Fault(line, TOO_DEEP)
        if self._count > MAX_AGENTS_FILE_NODES:
            raise Fault(
                line,
                f"more than the limit of {MAX_AGENTS_FILE_NODES:,} keys and values, with aliases expanded",
            )
