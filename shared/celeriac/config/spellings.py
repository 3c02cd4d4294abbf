"""Every way to spell a key, translated to the one name that the models know."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import replace

from celeriac.config.document import Fault, Node
from celeriac.config.masking import snake_case
from celeriac.config.models import Agent, CompactConfig, ContextConfig, Limits, ModelConfig, SummaryConfig
from celeriac.config.values import flag, fold, nearest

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
}
_OWN_KEYS = {
    "": [*Agent.model_fields, "provider"],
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
    "system": "instructions",
    "system_prompt": "instructions",
}


def agent_settings(agent: Node) -> dict[str, list[Node]]:
    """Each setting of an agent by its dotted name, with every node that spells it."""
    found: dict[str, list[Node]] = {}
    for path, node in _walk(agent, ""):
        found.setdefault(OTHER_SPELLINGS.get(path, path), []).append(node)
    if any(fold(node.text()) == "none" for node in found.get("context.strategy", ())):
        found.pop("context.trigger_tokens", None)
    return found


@functools.cache
def _keys_under(prefix: str) -> set[str]:
    return {path.removeprefix(prefix).partition(".")[0] for path in _PATHS if path.startswith(prefix)}


def _walk(group: Node, prefix: str) -> Iterator[tuple[str, Node]]:
    for key, node in known_keys(group, _keys_under(prefix)):
        path = prefix + key
        if path == "summarization" and not isinstance(node.value, dict):
            if not isinstance(wanted := flag(node.value), bool):
                raise node.fault("must be true, false or a mapping")
            yield "context.strategy", replace(node, value="summarize" if wanted else "none")
        elif path in _GROUPS:
            yield from _walk(node, f"{path}.")
        else:
            yield path, node


def known_keys(group: Node, keys: Iterable[str]) -> Iterator[tuple[str, Node]]:
    """A mapping's entries by their own names. A null is left out, so that it means the default."""
    valid = sorted(keys)
    for written, node in group.mapping().items():
        if (key := snake_case(written)) not in valid:
            raise _unknown(written, node, group, valid)
        if not node.is_null:
            yield key, node


def _unknown(written: str, node: Node, group: Node, valid: list[str]) -> Fault:
    key = snake_case(written)
    close = str(nearest(key, valid))
    first, *rest = close.split("_")
    camel = first + "".join(word.title() for word in rest)
    also = f" ({camel!r})" if rest and written != written.lower() else ""
    place = f"in {group.path}" if group.path else "at the top level"
    # In {...}, a forgotten space makes one key of `api_key:secret`.
    name, colon, _ = written.partition(":")
    problem = f"unknown key {name[:80] + colon!r} {place}. The nearest valid key is {close!r}{also}"
    if colon:
        problem += ". A colon needs a space after it"
    elif written != written.lstrip():
        problem += ". Indent with plain spaces, not no-break spaces"
    elif key in _ELSEWHERE and group.path and "mcp" not in group.path.lower():
        problem += f". Did you mean the agent's {_ELSEWHERE[key]}?"
    return Fault(node.line, problem)
