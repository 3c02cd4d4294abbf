"""Chooses between Chat Completions and Responses, for the providers that have both."""

import re
from typing import ClassVar

from celeriac.config.models import ModelConfig
from celeriac_tasks.providers.adapters.openai_chat import OpenAIChat
from celeriac_tasks.providers.adapters.openai_responses import OpenAIResponses
from celeriac_tasks.providers.base import ModelReply, ModelRequest, OnText, ProviderError
from celeriac_tasks.providers.wire.jsonio import Json, merge, without

_FIRST_WITHOUT_CHAT_TOOLS = (5, 6)
_VERSION = re.compile(r"(?:ft:)?gpt-(?!35)(\d+)(?:\.(\d+))?", re.I)  # Azure spells GPT-3.5 as gpt-35.
_ONLY_ON_RESPONSES = re.compile(
    r"(gpt-5[\d.]*|o\d)(-mini)?-(pro|codex|deep-research)|codex-|computer-use|gpt-(daybreak|rosalind)", re.I
)
_POINTS_TO_RESPONSES = re.compile(
    r"HTTP 40[04].*(/responses|responses (api|endpoint)|chatCompletion operation does not work"
    r"|not accessible via the /chat/completions)",
    re.I,
)
_HAS_NO_RESPONSES = re.compile(
    r"HTTP (404|405|501)|HTTP 40[03].*(responses|endpoint|route|api.version)", re.I
)
_CHAT_ONLY_OPTIONS = {
    *("audio", "frequency_penalty", "logit_bias", "logprobs", "modalities", "n"),
    *("prediction", "presence_penalty", "seed", "stop"),
}


class OpenAI(OpenAIChat):
    """Starts on the API that the model's name suggests, and stays on the other once that has served better."""

    responses_adapter: ClassVar[type[OpenAIResponses]] = OpenAIResponses

    def __init__(self, model: ModelConfig) -> None:
        super().__init__(model)
        options = _responses_options(model.options)
        self._responses = self.responses_adapter(model.model_copy(update={"options": options}))
        self._uses_responses = _needs_responses(model.name) and not _CHAT_ONLY_OPTIONS & self.options.keys()

    def complete(self, request: ModelRequest, on_text: OnText) -> ModelReply:
        if self._uses_responses:
            return self._responses_first(request, on_text)
        try:
            return super().complete(request, on_text)
        except ProviderError as error:
            if not _POINTS_TO_RESPONSES.search(str(error)):
                raise
        self._uses_responses = True
        return self._responses.complete(request, on_text)

    def _responses_first(self, request: ModelRequest, on_text: OnText) -> ModelReply:
        try:
            return self._responses.complete(request, on_text)
        except ProviderError as error:
            if self.host == "api.openai.com" or not _HAS_NO_RESPONSES.search(str(error)):
                raise
            missing = error
        try:  # A gateway may serve every model through Chat Completions.
            reply = super().complete(request, on_text)
        except ProviderError as error:
            raise (missing if _POINTS_TO_RESPONSES.search(str(error)) else error) from None
        self._uses_responses = False
        return reply


def _needs_responses(name: str) -> bool:
    version = _VERSION.match(name)
    if version and (int(version[1]), int(version[2] or 0)) >= _FIRST_WITHOUT_CHAT_TOOLS:
        return True
    return bool(_ONLY_ON_RESPONSES.match(name))


def _responses_options(chat: Json) -> Json:
    """Options that were written for Chat Completions, as Responses spells them."""
    options = without(chat, "reasoning_effort", "verbosity", "response_format", "stream_options")
    if effort := chat.get("reasoning_effort"):
        options = merge(options, {"reasoning": {"effort": effort}})
    if verbosity := chat.get("verbosity"):
        options = merge(options, {"text": {"verbosity": verbosity}})
    if "response_format" in chat:
        options["text"] = (options.get("text") or {}) | {"format": _flat(chat["response_format"])}
    if "tool_choice" in chat:
        options["tool_choice"] = _flat(chat["tool_choice"])
    if isinstance(chat.get("tools"), list):
        options["tools"] = [_flat(tool) for tool in chat["tools"]]
    return options


def _flat(value: object) -> object:
    """Chat Completions nests an object's fields under the name of its type. Responses does not."""
    if isinstance(value, dict) and isinstance(value.get(kind := str(value.get("type"))), dict):
        return without(value, kind) | value[kind]
    return value
