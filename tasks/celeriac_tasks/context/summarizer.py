"""How a model is set up to write summaries: the options that it keeps, and the room for its reply."""

import re
from collections.abc import Mapping
from typing import Any

from celeriac.config.models import ModelConfig
from celeriac.messages import Usage
from celeriac.tokens import EstimatingCounter
from celeriac.windows import resolve_window

# Options are compared in lower case and without underscores, which covers each provider's spelling.
_SHAPES_ANSWERS = re.compile(
    r"stop(sequences|tokenids)?|(response|output|text)?format|response(mimetype|(json)?schema|modalities)"
    r"|guided.*|structuredoutputs|grammar|jsonschema|logitbias|prediction|modalities|audio"
)
_SECTION = re.compile(
    r"(generation|inference|output)config|text|options|extrabody|additionalmodelrequestfields"
)
_ASKS_TO_THINK = re.compile(r"reasoning(effort|config)?|think(ing(config)?)?")
_THINKS_UNASKED = re.compile(
    r"\b(o\d|gpt-([5-9]|oss)|gemini-(2\.5|[3-9])|grok-[3-9]|qwen3|qwq|r1|magistral|reason|thinking)",
    re.IGNORECASE,
)
_THINKING_TOKENS = 4096
_MORE_ROOM = 3


def for_summaries(model: ModelConfig) -> ModelConfig:
    """An agent's model without the options that shape its answers. The same object if it has none."""
    options = _without_shaping(model.options)
    return model if options == model.options else model.model_copy(update={"options": options})


def first_room(model: ModelConfig, summary_tokens: int, prompt_tokens: int) -> int:
    """The reply limit of a first attempt. Thinking counts against it, so a model that thinks gets more."""
    if not (_THINKS_UNASKED.search(model.name) or _is_asked_to_think(model.options)):
        return summary_tokens
    spare = resolve_window(model).tokens * 9 // 10 - prompt_tokens - summary_tokens
    return summary_tokens + max(min(spare, _THINKING_TOKENS), 0)


def more_room(room: int) -> int:
    """The reply limit after a reply ran into `room`."""
    return room * _MORE_ROOM


def is_stunted(text: str, usage: Usage, summary_tokens: int) -> bool:
    """Whether a reply that hit its limit is short of a summary's length, so that more room would add to it."""
    # Some servers do not report thinking. Without that report, the estimate's error is allowed for.
    enough = summary_tokens if usage.reasoning_tokens else summary_tokens * 2 // 3
    return EstimatingCounter().count_string(text) < enough


def _plain(key: str) -> str:
    return str(key).replace("_", "").lower()


def _without_shaping(options: Mapping[str, Any]) -> dict[str, Any]:
    kept = {}
    for key, value in options.items():
        if value and isinstance(value, Mapping) and _SECTION.fullmatch(_plain(key)):
            if section := _without_shaping(value):
                kept[key] = section
        elif not _SHAPES_ANSWERS.fullmatch(_plain(key)):
            kept[key] = value
    return kept


def _is_asked_to_think(options: Mapping[str, Any]) -> bool:
    for key, value in options.items():
        section = value if isinstance(value, Mapping) else {}
        if _SECTION.fullmatch(_plain(key)) and _is_asked_to_think(section):
            return True
        # Claude's adapter turns off a fixed thinking budget that a summary's limit cannot hold.
        if value and _ASKS_TO_THINK.fullmatch(_plain(key)) and "budget_tokens" not in section:
            return True
    return False
