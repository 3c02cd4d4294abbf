"""Services that speak Chat Completions, each with its own address, key and quirks."""

import os
import re
from urllib.parse import quote, urlsplit

from celeriac.config.models import ModelConfig
from celeriac.messages import Message, Reasoning
from celeriac_tasks.providers.adapters.openai_chat import OpenAIChat
from celeriac_tasks.providers.base import ModelRequest, ProviderError
from celeriac_tasks.providers.wire.jsonio import Json, merge
from celeriac_tasks.providers.wire.reasoning import Carrier


class _Preset(OpenAIChat):
    serves_without_key = False

    def path(self, base: str) -> str:
        """Their own SDKs take the bare host, and OpenAI's the whole prefix. Both work."""
        prefix = "" if urlsplit(base).path else urlsplit(self.default_url).path
        return prefix + super().path(base)


class Azure(_Preset):
    """The model's name is the deployment's."""

    name = "azure"
    default_url = "https://openai.azure.com/openai/v1"
    key_variables = ("AZURE_OPENAI_API_KEY",)
    key_header = "api-key"
    limit_key = "max_completion_tokens"

    def base_url(self) -> str:
        if url := self.model.base_url or os.environ.get("AZURE_OPENAI_ENDPOINT"):
            return url
        raise ProviderError(
            "fatal", "no endpoint: set base_url, or AZURE_OPENAI_ENDPOINT in the worker's environment"
        )

    def path(self, base: str) -> str:
        in_url = "api-version=" in self.base_url()
        version = os.environ.get("OPENAI_API_VERSION")
        query = f"?api-version={quote(version)}" if version and not in_url else ""
        if "/deployments/" in base:
            return f"/chat/completions{query}"
        if base.endswith(("/v1", "/models", "/chat/completions")):
            return "/chat/completions"
        root = "" if base.endswith("/openai") else "/openai"
        route = f"deployments/{quote(self.model.name, safe='')}" if in_url or version else "v1"
        return f"{root}/{route}/chat/completions{query}"


class DeepSeek(_Preset):
    name = "deepseek"
    default_url = "https://api.deepseek.com"
    key_variables = ("DEEPSEEK_API_KEY",)
    accepts = "tool-use-only"
    _always_wants_field = False

    def wants_reasoning_field(self, carrier: Carrier) -> bool:
        return carrier.history_has_call or self._always_wants_field

    def add_reasoning(self, entry: Json, message: Message, native: list[Reasoning], carrier: Carrier) -> None:
        if self.wants_reasoning_field(carrier):
            entry["reasoning_content"] = "".join(block.text for block in native)

    def amend(self, request: ModelRequest, complaint: str) -> ModelRequest | None:
        if "reasoning_content" not in complaint:
            return super().amend(request, complaint)
        self._always_wants_field = True
        return request


class Groq(_Preset):
    name = "groq"
    default_url = "https://api.groq.com/openai/v1"
    key_variables = ("GROQ_API_KEY",)
    limit_key = "max_completion_tokens"


class Mistral(_Preset):
    name = "mistral"
    default_url = "https://api.mistral.ai/v1"
    key_variables = ("MISTRAL_API_KEY",)
    valid_id = re.compile(r"[a-zA-Z0-9]{9}")
    asks_for_usage = False  # It reports usage unasked, and refuses fields that it does not know.
    later_system_role = "user"
    bridged = True


class Ollama(_Preset):
    name = "ollama"
    default_url = "http://localhost:11434/v1"
    key_variables = ("OLLAMA_API_KEY",)
    later_system_role = "user"  # Its templates move system messages to the front.

    def __init__(self, model: ModelConfig) -> None:
        super().__init__(model)
        if "max_completion_tokens" in self.options:  # It would be ignored.
            self.options.setdefault("max_tokens", self.options.pop("max_completion_tokens"))

    def needs_key(self) -> bool:
        return self.host == "ollama.com"


class OpenRouter(_Preset):
    name = "openrouter"
    default_url = "https://openrouter.ai/api/v1"
    key_variables = ("OPENROUTER_API_KEY",)

    def __init__(self, model: ModelConfig) -> None:
        super().__init__(model)
        if re.match(r"~?(anthropic|google|mistralai)/", model.name):  # They have no system role mid-history.
            self.later_system_role = "user"

    def add_reasoning(self, entry: Json, message: Message, native: list[Reasoning], carrier: Carrier) -> None:
        """Gemini refuses its own calls without their signatures, which travel here as encrypted details."""
        for block in message.reasoning if message.tool_calls else ():
            extra = block.extra or {}
            if (
                block.redacted
                and extra.get("model") == self.model.name
                and "gemini" in extra.get("format", "")
            ):
                detail = merge(extra, {"data": block.redacted, "model": None})
                entry.setdefault("reasoning_details", []).append(detail)
