"""Turns the nodes of one agent into checked settings, with each fault traced to its line."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from celeriac.config.document import Fault, Node
from celeriac.config.masking import is_secret_name, snake_case
from celeriac.config.model_names import infer_provider, misspelt_provider, no_provider, split_spec
from celeriac.config.models import Agent, Clash, McpServer, ModelConfig, Price, Section, Threshold
from celeriac.config.spellings import agent_settings, known_keys
from celeriac.config.values import PROVIDERS, choose, flag, fold

S = TypeVar("S", bound=Section)
Settings = dict[str, list[Node]]
Readers = dict[str, Callable[[Node], Any]]

# A bare name shares these with the agent's model. Window, price, options and limits belong to one model.
_SERVER = (
    "provider",
    "base_url",
    "api_key_env",
    "headers",
    "stream",
    "connect_timeout",
    "read_timeout",
    "max_retries",
)
_NEVER_QUOTED = {"headers", "env", "args", "api_key_env", "base_url", "url", "command", "prompt_template"}
_NUMERIC_OPTION = re.compile(
    r"temperature|(top|min)_[pk]|seed|n|num_(ctx|predict)|(max_\w*|budget_)tokens|thinking_budget"
    r"|(frequency|presence|repeat|repetition)_penalty"
)
_INTEGER = re.compile(r"[-+]?(0|[1-9](_?\d){0,30})", re.ASCII)
_DECIMAL = re.compile(r"[-+]?(\d+\.\d*|\.\d+|\d+(?=[eE]))([eE][-+]?\d+)?", re.ASCII)
_PLAINER = {
    "int_parsing": "must be a whole number",
    "int_from_float": "must be a whole number",
    "float_parsing": "must be a number",
    "bool_parsing": "must be true or false",
}


def read_agent(node: Node, folder: Path) -> Agent:
    settings = agent_settings(node)
    if "model" not in settings:
        raise node.fault("needs the key 'model', such as `model: openai:gpt-4o`")
    beside = settings.pop("provider", [None])[0]
    model = _model(settings["model"][0], beside=beside)
    readers: Readers = {
        "model": lambda it: _model(it, beside=beside),
        "context.summary.model": lambda it: _model(it, like=model),
        "fallback_models": lambda it: [_model(item, like=model, may_move=True) for item in _items(it)],
        "mcp_servers": lambda it: _servers(it, folder),
        **dict.fromkeys(("tools", "hooks", "delegates"), _names),
        **dict.fromkeys(("compress_tool_results", "compress_reasoning_text"), _threshold),
    }
    return _build(Agent, node, settings, readers)


def entries(node: Node, key: str) -> list[Node]:
    """The items of a list, or those of a mapping with each one's key filled in as `key`."""
    if isinstance(node.value, list):
        return node.value
    if not isinstance(node.value, dict):
        raise node.fault("must be a list")
    if isinstance(node.value.get(key, node).value, str):
        raise node.fault(f"must be a list: start each entry with `- {key}:`")
    found = []
    for name, item in node.value.items():
        own = item.mapping().get(key)
        if own and own.value != name:
            raise own.fault("differs from the key that it stands under")
        label = Node(name, item.line, quoted=True, path=item.path, written=name)
        found.append(replace(item, value={key: label} | item.mapping()))
    return found


def refuse_repeats(what: str, nodes: Iterable[Node]) -> None:
    seen: dict[str, Node] = {}
    for node in nodes:
        if (first := seen.setdefault(node.text().strip(), node)) is not node:
            raise Fault(
                node.line,
                f"duplicate {what} {node.written[:80]!r} in {node.path}, first on line {first.line}",
            )


def _settings(node: Node, section: type[Section]) -> Settings:
    found: Settings = {}
    for key, child in known_keys(node, section.model_fields):
        found.setdefault(key, []).append(child)
    return found


def _build(section: type[S], node: Node, settings: Settings, readers: Readers, **known: Any) -> S:
    """Validate one section. `known` holds values that are already worked out."""
    data = dict(known)
    for path, (first, *others) in settings.items():
        read = readers.get(path, Node.text)
        *groups, key = path.split(".")
        target = data
        for group in groups:
            target = target.setdefault(group, {})
        value = read(first)
        target.setdefault(key, value)
        for other in others:
            if _meaning(key, read(other)) != _meaning(key, value):
                raise other.fault(
                    f"and {first.path} (line {first.line}) both set {path}, to different values"
                )
    try:
        return section.model_validate(data)
    except ValidationError as error:
        raise _explain(error.errors()[0], node, settings) from None


def _meaning(key: str, value: Any) -> Any:
    """Makes `1000` and `"1_000"` compare equal."""
    if not isinstance(value, str):
        return value
    return fold(value) if key in ("strategy", "placement") else _typed(flag(value))


def _explain(error: ErrorDetails, section: Node, settings: Settings) -> Fault:
    place = [str(part) for part in error["loc"]]
    cause = error.get("ctx", {}).get("error")
    if error["type"] == "missing":
        return section.fault(f"needs the key {place[-1]!r}")
    if isinstance(cause, Clash):
        return settings[".".join([*place, cause.key])][0].fault(cause.problem)
    node = section
    for size in range(len(place), 0, -1):
        if found := settings.get(".".join(place[:size])):
            node = _descend(found[0], error["loc"][size:])
            break
    problem = str(cause or _PLAINER.get(error["type"]) or error["msg"].replace("Input should", "must"))
    if node.written and _NEVER_QUOTED.isdisjoint(place):
        return node.fault(f"is {node.written[:80]!r}, but {problem}".replace("but names", "which names"))
    return node.fault(problem)


def _descend(node: Node, place: Iterable[str | int]) -> Node:
    for part in place:
        if isinstance(node.value, list) and isinstance(part, int):
            node = node.value[part]
        elif isinstance(node.value, dict):
            node = node.value.get(str(part), node)
    return node


def _model(
    node: Node, *, beside: Node | None = None, like: ModelConfig | None = None, may_move: bool = False
) -> ModelConfig:
    """`beside` is the agent's `provider:`, and `like` the model whose server a bare name shares."""
    settings = _settings(node, ModelConfig) if isinstance(node.value, dict) else {"name": [node]}
    if "name" not in settings:
        raise node.fault("needs the key 'name'")
    name_node = settings["name"][0]
    named = settings.get("provider", [name_node])[0]
    provider, name = (named.text(), name_node.text()) if "provider" in settings else split_spec(named.text())
    if beside and provider and choose(beside.text(), PROVIDERS) != choose(provider, PROVIDERS):
        raise named.fault(f"and {beside.path} (line {beside.line}) name different providers")
    if not name.strip():
        raise name_node.fault("needs the model's name, as in openai:gpt-4o")
    known: dict[str, Any] = {"name": name}
    if provider:
        known["provider"] = provider
    elif problem := misspelt_provider(name):
        raise name_node.fault(f"is {name_node.written[:80]!r}, which {problem}")
    elif beside:
        settings["provider"] = [beside]
    elif like and not (may_move and _is_elsewhere(name, like)):
        # A key is never sent to another address than the one that it was given for.
        shared = ("provider",) if "base_url" in settings else _SERVER
        known |= {key: getattr(like, key) for key in shared if key not in settings}
    elif provider := infer_provider(name):
        known["provider"] = provider
    else:
        raise name_node.fault(f"is {name_node.written[:80]!r}, which {no_provider(name)}")
    readers: Readers = {
        "api_key_env": _key_variable,
        "headers": _texts,
        "options": lambda it: {key: _option(child, key) for key, child in it.mapping().items()},
        "price": lambda it: _build(Price, it, _settings(it, Price), {}),
    }
    return _build(ModelConfig, node, settings, readers, **known)


def _is_elsewhere(name: str, model: ModelConfig) -> bool:
    """Whether a model that its maker serves has another maker's model as its fallback."""
    maker = infer_provider(model.name)
    at_home = (
        not model.base_url and maker not in ("bedrock", "ollama") and model.provider.startswith(str(maker))
    )
    return at_home and infer_provider(name) not in (None, maker)


def _key_variable(node: Node) -> str:
    if (used := re.fullmatch(r"\$\{(\w+)\}", node.written)) and is_secret_name(used[1]):
        raise node.fault(f"takes the variable's name, not its value: write {used[1]} without ${{}}")
    return node.text()


def _option(node: Node, key: str) -> Any:
    """Options go to the provider as JSON, so here the file's own types count."""
    if isinstance(node.value, dict):
        return {name: _option(child, name) for name, child in node.value.items()}
    if isinstance(node.value, list):
        return [_option(child, "") for child in node.value]
    if node.is_null:
        return None
    if _NUMERIC_OPTION.fullmatch(snake_case(key[:80])):
        value = _typed(node.value.strip())
        if type(value) not in (int, float):
            raise node.fault(f"is {node.written[:80]!r}, but must be a number such as 10_000 or 0.5")
        return int(value) if value == int(value) else value
    return node.value if node.quoted else _typed(node.value)


def _typed(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if _INTEGER.fullmatch(value):
        return int(value)
    if _DECIMAL.fullmatch(value) and math.isfinite(float(value)):
        return float(value)
    # `on` and `off` stay words: some providers take them as such.
    return value if value.lower() in ("on", "off") else flag(value)


def _servers(node: Node, folder: Path) -> list[McpServer]:
    items = entries(node, "name")
    servers = [_server(item, folder) for item in items]
    refuse_repeats("MCP server", (_settings(item, McpServer)["name"][0] for item in items))
    return servers


def _server(node: Node, folder: Path) -> McpServer:
    settings = _settings(node, McpServer)
    readers: Readers = {
        "args": lambda it: [item.text() for item in _items(it)],
        "cwd": lambda it: str(folder / it.text()),
        "tools": _names,
        **dict.fromkeys(("env", "headers"), _texts),
        **dict.fromkeys(
            ("idempotent", "requires_approval"),
            lambda it: _names(it) if isinstance(it.value, list) else it.text(),
        ),
    }
    known = {"cwd": str(folder)} if "command" in settings and "cwd" not in settings else {}
    return _build(McpServer, node, settings, readers, **known)


def _threshold(node: Node) -> Any:
    if not isinstance(node.value, dict):
        return node.text()
    settings = _settings(node, Threshold)
    return _build(Threshold, node, settings, {}) if settings else {}


def _items(node: Node) -> list[Node]:
    return node.value if isinstance(node.value, list) else [node]


def _names(node: Node) -> list[str]:
    for item in _items(node):
        if isinstance(item.value, dict):
            raise item.fault("must be a name; in module:attribute, no space follows the colon")
    refuse_repeats("entry", _items(node))
    return [item.text() for item in _items(node)]


def _texts(node: Node) -> dict[str, str]:
    return {key: child.text() for key, child in node.mapping().items() if not child.is_null}
