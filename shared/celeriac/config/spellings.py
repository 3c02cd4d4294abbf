"""Every way to spell a key, translated to the one name that the models know."""

import functools
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

from celeriac.config.nodes import Fault, Node
from celeriac.config.sections import CompactConfig, ContextConfig, Limits, ModelConfig, SummaryConfig
from celeriac.config.values import CLOSE, flag, fold, nearest, snake_case

# Chronos has these in two structures, so each is taken wherever summaries are set up.
_CHRONOS = {
    "max_context_tokens": "context.window_tokens",
    "max_summary_tokens": "context.summary.max_tokens",
    "threshold": "context.summarize_threshold",
    "summarize_threshold": "context.summarize_threshold",
    "preserve_recent_turns": "context.preserve_recent_turns",
    "prompt": "context.summary.prompt",
}
# From Cognipeer's agent SDK, Chronos and open-multi-agent. As with our own keys, camelCase works too.
OTHER_SPELLINGS = {
    "limits.max_token": "context.trigger_tokens",
    "limits.context_token_limit": "context.target_tokens",
    "limits.summary_token_limit": "context.summary.max_tokens",
    "summarization.max_tokens": "context.trigger_tokens",
    "summarization.summary_prompt_max_tokens": "context.summary.prompt_max_tokens",
    "summarization.prompt_template": "context.summary.prompt_template",
    "context.max_tokens": "context.window_tokens",
    "context_strategy.type": "context.strategy",
    "context_strategy.max_tokens": "context.trigger_tokens",
    "context_strategy.max_turns": "context.max_turns",
    "context_strategy.preserve_recent_turns": "context.preserve_recent_turns",
    "context_strategy.compress": "context.compress",
    "context_strategy.summary_model": "context.summary.model",
    "system": "instructions",
    "system_prompt": "instructions",
    "system_message": "instructions",
    "max_context_tokens": "context.window_tokens",
    "max_summary_tokens": "context.summary.max_tokens",
    **{
        f"{group}.{key}": path
        for group in ("context", "context.summary", "summarization")
        for key, path in _CHRONOS.items()
        if f"{group}.{key}" != path
    },
}
_OWN_KEYS = {
    "": ["provider"],
    "limits.": list(Limits.model_fields),
    "context.": list(ContextConfig.model_fields),
    "context.summary.": list(SummaryConfig.model_fields),
    "context.compact.": list(CompactConfig.model_fields),
}
_PATHS = [prefix + key for prefix, keys in _OWN_KEYS.items() for key in keys] + list(OTHER_SPELLINGS)
_GROUPS = {path.rpartition(".")[0] for path in _PATHS} - {""}
# Keys that people expect, and that no likeness of letters would lead from.
_ELSEWHERE = {
    **{key: f"model.{key}" for key in ModelConfig.model_fields},
    **{path.rpartition(".")[2]: path for path in _PATHS if "." in path and path not in OTHER_SPELLINGS},
    **{key: f"model.options.{key}" for key in ("temperature", "top_p", "max_tokens")},
    "prompt": "instructions or context.summary.prompt",
    "threshold": "context.summarize_threshold",
    "max_context_tokens": "context.window_tokens",
    "max_summary_tokens": "context.summary.max_tokens",
    "system_prompt": "instructions",
}
# Under `limits`, these read as bounds on a run. The keys that they look like only shorten its context.
_MEANT_AS_LIMITS = {
    "max_tokens": (
        "'max_total_tokens', a run's budget? The limit of one reply is the agent's model.options.max_tokens, "
        "and the size at which it summarizes is context.trigger_tokens"
    ),
    "max_turns": "'max_tool_calls', which bounds a run's turns? A sliding window's size is context.max_turns",
}
# A key that differs by a whole word, as max_output_tokens does from max_total_tokens, is another key.
_CLOSE_WORD = 0.6


def agent_settings(agent: Node, fields: Iterable[str]) -> dict[str, list[Node]]:
    """Each setting of an agent by its dotted name, with every node that spells it."""
    found: dict[str, list[Node]] = {}
    for path, node in _walk(agent, "", {*fields, *_keys_under("")}):
        found.setdefault(OTHER_SPELLINGS.get(path, path), []).append(node)
    if "id" not in found and "name" in found:
        found["id"] = found["name"]
    if any(fold(node.text()) == "none" for node in found.get("context.strategy", ())):
        found.pop("context.trigger_tokens", None)
    return found


@functools.cache
def _keys_under(prefix: str) -> set[str]:
    return {path.removeprefix(prefix).partition(".")[0] for path in _PATHS if path.startswith(prefix)}


def _walk(group: Node, prefix: str, keys: set[str]) -> Iterator[tuple[str, Node]]:
    for key, node in known_keys(group, keys):
        path = prefix + key
        if path == "summarization" and not isinstance(node.value, dict):
            if not isinstance(wanted := flag(node.value), bool):
                raise node.fault("must be true, false or a mapping")
            yield "context.strategy", replace(node, value="summarize" if wanted else "none")
        elif path in _GROUPS:
            yield from _walk(node, f"{path}.", _keys_under(f"{path}."))
        else:
            yield path, node


def known_keys(group: Node, keys: Iterable[str]) -> Iterator[tuple[str, Node]]:
    """A mapping's entries by their own names. A null is left out, so that it means the default."""
    valid = sorted(keys)
    for written, node in group.mapping().items():
        if (key := own_name(written, valid)) is None:
            raise _unknown(written, node, group, valid)
        if not node.is_null:
            yield key, node


def own_name(written: str, keys: Collection[str]) -> str | None:
    """The one of `keys` that this spells, if any."""
    if written in keys:
        return written
    letters = _letters(written)
    return next((key for key in keys if _letters(key) == letters), None)


def _letters(key: str) -> str:
    """What snake_case, camelCase, PascalCase and kebab-case have in common."""
    return key.replace("_", "").replace("-", "").lower()


def _unknown(written: str, node: Node, group: Node, valid: list[str]) -> Fault:
    key = snake_case(written)
    top = " at the top level" if group.line else ""
    place = f" in {group.path}" if group.path else top
    # In {...}, a forgotten space makes one key of `api_key:secret`.
    name, colon, _ = written.partition(":")
    problem = f"unknown key {name[:80] + colon!r}{place}"
    if key in _MEANT_AS_LIMITS and "max_total_tokens" in valid:
        return Fault(node.line, f"{problem}. Did you mean {_MEANT_AS_LIMITS[key]}")
    is_in_agent = (group.path or not group.line) and "mcp" not in group.path.lower()
    if close := _close_key(snake_case(name.strip()), valid):
        first, *rest = close.split("_")
        camel = first + "".join(word.title() for word in rest)
        also = f" ({camel!r})" if rest and written != written.lower() else ""
        problem += f". The nearest valid key is {close!r}{also}"
    if colon:
        problem += ". A colon needs a space after it"
    elif written != written.lstrip():
        problem += ". Indent with plain spaces, not no-break spaces"
    elif key in _ELSEWHERE and is_in_agent:
        problem += f". Did you mean the agent's {_ELSEWHERE[key]}?"
    elif not close:
        problem += f". The valid keys are {', '.join(valid)}"
    return Fault(node.line, problem)


def _close_key(key: str, valid: list[str]) -> str | None:
    """The key that this one misspells, or stops short of."""
    if not (close := nearest(key, valid, CLOSE)):
        return None
    words = zip(key.split("_"), close.split("_"), strict=False)
    has_as_many = key.count("_") == close.count("_")
    if has_as_many and not all(nearest(word, [other], _CLOSE_WORD) for word, other in words):
        return None
    return close
