"""What becomes of each parameter of a request: it is honoured, ignored as harmless, or refused by name."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from celeriac._support.checks import check_id, check_metadata
from celeriac.errors import InputError
from celeriac_workers.http.errors import Json, invalid

SERVER_LABEL = "celeriac"
"""The MCP server that an agent's own tools are said to be on."""

_KINDS = {str: "a string", bool: "true or false", int: "a whole number", list: "a list", dict: "an object"}


@dataclass(frozen=True, slots=True)
class Honoured:
    """A handler reads it. It is of one of these JSON types."""

    kinds: tuple[type, ...]


@dataclass(frozen=True, slots=True)
class Ignored:
    """No value of it would change the answer."""


@dataclass(frozen=True, slots=True)
class Refused:
    """It would change the answer, unless it is null or one of the values in `but`."""

    why: str
    but: tuple[Any, ...] = ()


Rule = Honoured | Ignored | Refused | Mapping[str, "Rule"]
"""A mapping is for an object, and has a rule for each of its keys."""

_TEXT, _FLAG, _OBJECT = Honoured((str,)), Honoured((bool,)), Honoured((dict,))
_MODEL = "the agent's `model` settings decide that, on the workers"
_TOOLS = "an agent has its own tools, and runs them on the workers"
_TEXT_ONLY = "an agent gives one answer, as text"
_MODERATION = "nothing here moderates"

_SHARED: dict[str, Rule] = {
    "model": _TEXT,
    "stream": _FLAG,
    "metadata": _OBJECT,
    "parallel_tool_calls": _FLAG,
    "tool_choice": Refused(_TOOLS, ("auto", "none")),
    "tools": Refused(_TOOLS, ([],)),
    "temperature": Refused(_MODEL, (1,)),
    "top_p": Refused(_MODEL, (1,)),
    "frequency_penalty": Refused(_MODEL, (0,)),
    "presence_penalty": Refused(_MODEL, (0,)),
    "top_logprobs": Refused(_TEXT_ONLY, (0,)),
    "moderation": Refused(_MODERATION),
    "prompt_cache_options": {
        "prewarm": Refused("every request starts a run", (False,)),
        **dict.fromkeys(("mode", "ttl", "comparison_response_id"), Ignored()),
    },
    **dict.fromkeys(
        ("prompt_cache_key", "prompt_cache_retention", "safety_identifier", "service_tier", "store", "user"),
        Ignored(),
    ),
}

RESPONSES: dict[str, Rule] = {
    **_SHARED,
    "input": Honoured((str, list)),
    "instructions": _TEXT,
    "background": _FLAG,
    "conversation": Honoured((str, dict)),
    "previous_response_id": _TEXT,
    "max_tool_calls": Honoured((int,)),
    # OpenAI's Agents SDK handles an approval only if it has a tool with the request's label.
    "tools": Refused(_TOOLS, ([], [{"type": "mcp", "server_label": SERVER_LABEL}])),
    "text": {"format": _OBJECT, "verbosity": Refused(_MODEL, ("medium",))},
    "include": Honoured((list,)),
    "max_output_tokens": Refused(_MODEL),
    "reasoning": {
        "effort": Refused(_MODEL),
        "mode": Refused(_MODEL, ("standard",)),
        "context": Refused(_MODEL, ("auto",)),
        "experimental": Refused(_MODEL, ({},)),
        "summary": Ignored(),
        "generate_summary": Ignored(),
    },
    "prompt": Refused("no prompt templates are stored here. Use `instructions`"),
    "context_management": Refused("the agent's `context` settings decide that", ([],)),
    "access_programs": {"cyber": Refused(_MODEL, ("standard",))},
    **dict.fromkeys(
        ("background_options", "image", "storage_routing", "stream_options", "truncation"), Ignored()
    ),
}

CHAT: dict[str, Rule] = {
    **_SHARED,
    "messages": Honoured((list,)),
    "response_format": _OBJECT,
    "stream_options": {"include_usage": _FLAG, "include_obfuscation": Ignored()},
    "functions": Refused(_TOOLS, ([],)),
    "function_call": Refused(_TOOLS, ("auto", "none")),
    "web_search_options": Refused(_TOOLS),
    "n": Refused(_TEXT_ONLY, (1,)),
    "modalities": Refused(_TEXT_ONLY, (["text"],)),
    "audio": Refused(_TEXT_ONLY),
    "logprobs": Refused(_TEXT_ONLY, (False,)),
    "logit_bias": Refused(_MODEL, ({},)),
    "stop": Refused(_MODEL, ([], "")),
    "verbosity": Refused(_MODEL, ("medium",)),
    **dict.fromkeys(("max_tokens", "max_completion_tokens", "reasoning_effort", "seed"), Refused(_MODEL)),
    "prediction": Ignored(),
}


def checked(body: Json, rules: Mapping[str, Rule]) -> Json:
    """The parameters that are not null, or `ApiError`."""
    _check_object(body, rules, "")
    given = {name: value for name, value in body.items() if value is not None}
    require(given, "model")
    for name, check in (("model", lambda value: check_id("model", value)), ("metadata", check_metadata)):
        try:
            check(given.get(name, {}))
        except InputError as error:
            raise invalid(name, str(error)) from None
    if "message.output_text.logprobs" in given.get("include", ()):
        raise invalid("include", f"`include` cannot ask for logprobs: {_TEXT_ONLY}", "unsupported_value")
    return given


def require(given: Json, name: str) -> Any:
    """The parameter's value, or `ApiError`."""
    if name not in given:
        raise invalid(name, f"The parameter `{name}` is missing", "missing_required_parameter")
    return given[name]


def limits_of(given: Json) -> dict[str, float] | None:
    """The run's limits that the parameters about tools amount to."""
    limits: dict[str, float] = {}
    if "max_tool_calls" in given:
        if given["max_tool_calls"] < 0:
            raise invalid("max_tool_calls", "`max_tool_calls` must be at least 0")
        limits["max_tool_calls"] = given["max_tool_calls"]
    if "none" in (given.get("tool_choice"), given.get("function_call")):
        limits["max_tool_calls"] = 0
    if given.get("parallel_tool_calls") is False:
        limits["max_parallel_tools"] = 1
    return limits or None


def check_kind(name: str, value: Any, *kinds: type) -> Any:
    """The value if it is of one of these JSON types, or `ApiError`."""
    if type(value) not in kinds:
        raise invalid(name, f"`{name}` must be {' or '.join(_KINDS[kind] for kind in kinds)}", "invalid_type")
    return value


def _check_object(values: Json, rules: Mapping[str, Rule], prefix: str) -> None:
    for key, value in values.items():
        name, rule = prefix + key[:80], rules.get(key)
        if value is None:
            continue
        if rule is None:
            raise invalid(name, f"Unknown parameter `{name}`", "unknown_parameter")
        if isinstance(rule, Mapping):
            _check_object(check_kind(name, value, dict), rule, f"{name}.")
        elif isinstance(rule, Honoured):
            check_kind(name, value, *rule.kinds)
        elif isinstance(rule, Refused) and value not in rule.but:
            message = f"The parameter `{name}` is not supported: {rule.why}. Leave it out"
            raise invalid(name, message, "unsupported_parameter")
