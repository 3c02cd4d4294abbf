"""Turns an agent's nodes, from a file or code, into checked settings, with each fault traced to its key."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from celeriac.config.model_names import infer_provider, misspelt_provider, no_provider, split_spec
from celeriac.config.nodes import Fault, Given, Node
from celeriac.config.sections import Clash, McpServer, ModelConfig, Price, Section, Threshold
from celeriac.config.spellings import agent_settings, known_keys, own_name
from celeriac.config.values import PROVIDERS, choose, flag, fold, is_secret_name, snake_case

S = TypeVar("S")
T = TypeVar("T", bound=Section)
Settings = dict[str, list[Node]]
Readers = dict[str, Callable[[Node], Any]]

# A bare name shares these, and the provider, with the agent's model.
# Window, price, options and limits belong to one model.
_SERVER = (
    "base_url",
    "api_key_env",
    "headers",
    "stream",
    "connect_timeout",
    "read_timeout",
    "max_retries",
    "retry_seconds",
)
_APPROVAL_LISTS = ("auto_approve", "always_allow")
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


def read_agent(
    node: Node, fields: Iterable[str], validate: Callable[..., None], default_model: Node | None
) -> None:
    """Call `validate` with the agent's settings, under their own names and with no shorthand left."""
    settings = agent_settings(node, fields)
    if "id" not in settings:
        raise node.fault("needs the key 'id', or a 'name' to serve as one")
    if "model" not in settings:
        if not default_model:
            shared = "a top-level `model:` or " if node.line else ""
            raise node.fault(
                f"needs the key 'model', such as openai:gpt-6-sol, or else {shared}CELERIAC_MODEL"
            )
        settings["model"] = [default_model]
    beside = settings.pop("provider", [None])[0]
    model = read_model(settings["model"][0], beside=beside)
    readers: Readers = {
        "model": lambda it: read_model(it, beside=beside),
        "context.summary.model": lambda it: read_model(it, like=model),
        "fallback_models": lambda it: [read_model(item, like=model, may_move=True) for item in it.items()],
        "mcp_servers": _servers,
        "delegates": _names,
        **dict.fromkeys(("tools", "hooks"), _functions),
        **dict.fromkeys(
            ("output", "on_finish", "context.compress", "context.token_counter"), Node.text_or_object
        ),
        **dict.fromkeys(("compress_tool_results", "compress_reasoning_text"), _threshold),
    }
    for key in settings.keys() & {"tools", "hooks"}:
        settings[key] = [replace(each, value=_flat(each)) for each in settings[key]]
    _build(validate, node, settings, readers)


def read_section(section: type[T], node: Node) -> T:
    """A section that holds only scalars."""
    return _build(section, node, _settings(node, section), {})


def entries(node: Node, key: str) -> list[Node]:
    """The items of a list, or those of a mapping with each one's key filled in as `key`."""
    if isinstance(node.value, list):
        return node.value
    if not isinstance(node.value, dict):
        raise node.fault("must be a list")
    if isinstance(node.value.get(key, node).value, str):
        if key == "name":
            return [node]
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
    seen: dict[object, Node] = {}
    for node in nodes:
        value = node.text_or_object()
        first = seen.setdefault(value.strip() if isinstance(value, str) else id(value), node)
        if first is not node:
            shown = f" {node.written[:80]!r}" if node.written else ""
            before = f"on line {first.line}" if first.line else f"in {first.path}"
            raise Fault(node.line, f"duplicate {what}{shown} in {node.path}, first {before}")


def _settings(node: Node, section: type[Section]) -> Settings:
    found: Settings = {}
    for key, child in known_keys(node, section.model_fields):
        found.setdefault(key, []).append(child)
    return found


def _build(validate: Callable[..., S], node: Node, settings: Settings, readers: Readers, **known: Any) -> S:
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
                raise other.fault(f"and {first.place} both set {path}, to different values")
    try:
        return validate(**data)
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
    return node.wrong(problem) if _NEVER_QUOTED.isdisjoint(place) else node.fault(problem)


def _descend(node: Node, place: Iterable[str | int]) -> Node:
    for part in place:
        if isinstance(node.value, list) and isinstance(part, int):
            node = node.value[part]
        elif isinstance(node.value, dict):
            node = node.value.get(str(part), node)
    return node


def read_model(
    node: Node, *, beside: Node | None = None, like: ModelConfig | None = None, may_move: bool = False
) -> ModelConfig:
    """`beside` is the agent's `provider:`, and `like` the model whose server a bare name shares."""
    settings = _settings(node, ModelConfig) if isinstance(node.value, dict) else {"name": [node]}
    if "name" not in settings:
        raise node.fault("needs the key 'name'")
    name_node = settings["name"][0]
    named = settings.get("provider", [name_node])[0]
    provider: object
    if "provider" in settings:
        provider, name = named.text_or_object(), name_node.text()
    elif isinstance(named.value, Given):
        is_scripted = type(named.value.value).__name__ == "ScriptedModel"
        hint = ". Pass the scripted model's config()" if is_scripted else ""
        raise named.fault(
            f"must be text such as openai:gpt-6-sol, or a mapping with a provider and a name{hint}"
        )
    else:
        provider, name = split_spec(named.text())
    if beside and provider and choose(beside.text_or_object(), PROVIDERS) != choose(provider, PROVIDERS):
        raise named.fault(f"and {beside.place} name different providers")
    if not name.strip():
        raise name_node.fault("needs the model's name, as in openai:gpt-6-sol")
    known: dict[str, Any] = {"name": name}
    if provider:
        known["provider"] = provider
    elif problem := misspelt_provider(name):
        raise name_node.wrong(problem)
    elif beside:
        settings["provider"] = [beside]
    elif like and not (may_move and _is_elsewhere(name, like)):
        # A key is never sent to another address than the one that it was given for.
        shared = () if "base_url" in settings else _SERVER
        if "provider" not in settings:
            known["provider"] = like.adapter
        known |= {key: getattr(like, key) for key in shared if key not in settings}
    elif provider := infer_provider(name):
        known["provider"] = provider
    else:
        raise name_node.wrong(no_provider(name))
    readers: Readers = {
        "provider": _provider,
        "api_key_env": _key_variable,
        "headers": _texts,
        "options": lambda it: {key: _option(child, key) for key, child in it.mapping().items()},
        "price": lambda it: read_section(Price, it),
    }
    return _build(ModelConfig, node, settings, readers, **known)


def _is_elsewhere(name: str, model: ModelConfig) -> bool:
    """Whether a model that its maker serves has another maker's model as its fallback."""
    maker = infer_provider(model.name)
    at_home = (
        not model.base_url and maker not in ("bedrock", "ollama") and model.provider.startswith(str(maker))
    )
    return at_home and infer_provider(name) not in (None, maker)


def _provider(node: Node) -> object:
    provider = node.text_or_object()
    if not isinstance(provider, str) and not callable(provider):
        raise node.fault(f"must be a name or an adapter class, not an instance of {type(provider).__name__}")
    return provider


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
        value = _typed(node.text().strip())
        if type(value) not in (int, float):
            raise node.wrong("must be a number such as 10_000 or 0.5")
        return int(value) if value == int(value) else value
    return node.text() if node.quoted else _typed(node.text())


def _typed(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if _INTEGER.fullmatch(value):
        return int(value)
    if _DECIMAL.fullmatch(value) and math.isfinite(float(value)):
        return float(value)
    # `on` and `off` stay words: some providers take them as such.
    return value if value.lower() in ("on", "off") else flag(value)


def _servers(node: Node) -> list[McpServer]:
    items = [item for item in entries(node, "name") if not _is_disabled(item)]
    servers = [_server(item) for item in items]
    refuse_repeats("MCP server", (_settings(item, McpServer)["name"][0] for item in items))
    return servers


def _is_disabled(server: Node) -> bool:
    """The rest of a disabled server is not checked: it may be off because it cannot work here."""
    switches = [node for key, node in server.mapping().items() if own_name(key, ["disabled"])]
    return bool(switches) and all(flag(node.text()) is True for node in switches)


def _server(node: Node) -> McpServer:
    for key, child in node.mapping().items():
        if own_name(key, _APPROVAL_LISTS):
            raise child.fault(
                "is another program's setting: remove it. Here a call waits for approval only if "
                "`requires_approval` is true or names its tool"
            )
    settings = _settings(node, McpServer)
    readers: Readers = {
        "args": lambda it: [item.text() for item in it.items()],
        "tools": _names,
        **dict.fromkeys(("env", "headers"), _texts),
        **dict.fromkeys(
            ("idempotent", "requires_approval"),
            lambda it: _names(it) if isinstance(it.value, list) else it.text(),
        ),
    }
    return _build(McpServer, node, settings, readers)


def _threshold(node: Node) -> Any:
    if not isinstance(node.value, dict):
        return node.text()
    settings = _settings(node, Threshold)
    return _build(Threshold, node, settings, {}) if settings else {}


def _names(node: Node) -> list[str]:
    return [item.text() for item in _distinct(node.items())]


def _functions(node: Node) -> list[object]:
    return [item.text_or_object() for item in _distinct(node.items())]


def _flat(node: Node) -> list[Node]:
    """A list among the tools stands for its entries, as it does when `module:attribute` names one."""
    return [leaf for item in node.value for leaf in _flat(item)] if isinstance(node.value, list) else [node]


def _distinct(items: list[Node]) -> list[Node]:
    for item in items:
        if isinstance(item.value, dict) and item.line:
            raise item.fault("must be a name; in module:attribute, no space follows the colon")
        if isinstance(item.value, dict):
            raise item.fault("cannot be a mapping. An Agent belongs in delegates")
    refuse_repeats("entry", items)
    return items


def _texts(node: Node) -> dict[str, str]:
    return {key: child.text() for key, child in node.mapping().items() if not child.is_null}
