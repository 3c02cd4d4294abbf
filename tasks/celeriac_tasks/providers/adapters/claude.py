"""Rules of Claude models that hold on Anthropic's API and on Bedrock alike."""

import re

from celeriac.config.models import ModelConfig
from celeriac_tasks.providers.base import ModelRequest
from celeriac_tasks.providers.wire.block_reader import Stop
from celeriac_tasks.providers.wire.dialogue import OPEN_TURNS, WireTurn
from celeriac_tasks.providers.wire.jsonio import Json, without
from celeriac_tasks.providers.wire.reader import tokens

_ROOM_TO_ANSWER = 4096
REFUSED_THINKING = re.compile(r"signature|different conversation|`?(redacted_)?thinking`? block", re.I)
STOPS: dict[str, Stop] = {
    "end_turn": "stop",
    "stop_sequence": "stop",
    "tool_use": "stop",
    "max_tokens": "length",
    "pause_turn": "paused",
    "compaction": "paused",
    "refusal": "refusal",
    "model_context_window_exceeded": "overflow",
}
_BEFORE_SCHEMAS = re.compile(r"claude-(v?[23]|instant|(sonnet|opus)-4(-[01])?($|@|-20|-v))")


def takes_schema(name: str) -> bool:
    """Whether this is Claude 4.5 or later, which can keep to a schema and still call tools."""
    return "claude" in name and not _BEFORE_SCHEMAS.search(name)


def reply_limit(model: ModelConfig, fields: Json) -> int:
    """The default for `max_tokens`, which the API requires: generous, yet within every model's cap."""
    if "claude" not in model.name:  # A compatible server, which may count the limit against a small window.
        usual = min(8192, (model.context_window or 0) // 5) or 8192
    elif re.search(r"claude-3-(haiku|sonnet|opus)|claude-(v?2|instant)", model.name):
        usual = 4096
    else:
        usual = 8192 if "claude-3-5" in model.name else 16_384
    return with_room_to_think(usual, fields)


def with_room_to_think(usual: int, fields: Json) -> int:
    """A reply limit that lies above the thinking budget, as it must."""
    budget = tokens(fields, "thinking", "budget_tokens")
    return max(usual, budget + _ROOM_TO_ANSWER) if budget else usual


def with_thinking_settled(fields: Json, turns: list[WireTurn], request: ModelRequest) -> Json:
    """Leave out manual thinking where the API would refuse it. Adaptive thinking has neither rule."""
    thinking = fields.get("thinking")
    if not isinstance(thinking, dict) or thinking.get("type") != "enabled":
        return fields
    crowded_out = request.max_tokens is not None and request.max_tokens <= tokens(thinking, "budget_tokens")
    return without(fields, "thinking") if crowded_out or not _loop_has_thinking(turns) else fields


def _loop_has_thinking(turns: list[WireTurn]) -> bool:
    """A tool loop that began without a thinking block, or lost it, has to end without thinking."""
    for turn in reversed(turns):
        if turn.starts_with_reasoning:
            return True
        if turn.role == "user" and not turn.has_results:
            return turn is turns[-1]
    return False


def turns_to_cache(turns: list[WireTurn], request: ModelRequest) -> list[WireTurn]:
    """The newest user turn, and the one before: a cache lookup reaches back only twenty blocks."""
    if request.max_tokens is not None and len(turns) == 1 and not request.tools:
        return []  # A summarizer's prompt is never sent again, and writing to the cache costs extra.
    return [turn for turn in turns[-OPEN_TURNS:] if turn.role == "user"]
