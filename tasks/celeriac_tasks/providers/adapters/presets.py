"""Services that speak Chat Completions, each with its own address, key and quirks.

To add one, declare a class here, and name it in the registry and in `PROVIDERS`. `OpenAIChat` lists the
attributes that say where servers differ.
"""

import re
from urllib.parse import urlsplit

from celeriac.config.models import ModelConfig
from celeriac_tasks.providers.adapters.chat_roles import parts_of
from celeriac_tasks.providers.adapters.openai_base import IMAGES, PDF
from celeriac_tasks.providers.adapters.openai_chat import OpenAIChat
from celeriac_tasks.providers.base import ModelRequest
from celeriac_tasks.providers.wire.jsonio import Json


class _Preset(OpenAIChat):
    serves_without_key = False
    media_types: tuple[str, ...] = IMAGES

    def path(self, base: str) -> str:
        """Their own SDKs take the bare host, and OpenAI's the whole prefix. Both work."""
        prefix = "" if urlsplit(base).path else urlsplit(self.default_url).path
        return prefix + super().path(base)


class Cerebras(_Preset):
    name = "cerebras"
    default_url = "https://api.cerebras.ai/v1"
    key_variables = ("CEREBRAS_API_KEY",)
    limit_key = "max_completion_tokens"


class DashScope(_Preset):
    name = "dashscope"
    default_url = "https://dashscope-intl.aliyuncs.com/compatible-mode/v1"
    key_variables = ("DASHSCOPE_API_KEY",)
    later_system_role = "user"  # Qwen's templates take a system message only at the start.


class DeepInfra(_Preset):
    name = "deepinfra"
    default_url = "https://api.deepinfra.com/v1/openai"
    key_variables = ("DEEPINFRA_API_KEY", "DEEPINFRA_TOKEN")


class DeepSeek(_Preset):
    name = "deepseek"
    default_url = "https://api.deepseek.com"
    key_variables = ("DEEPSEEK_API_KEY",)
    accepts = "tool-use-only"
    demands_reasoning = "after-call"
    blank_reasoning = ""
    schema_use = "never"

    def __init__(self, model: ModelConfig) -> None:
        super().__init__(model)
        if not re.search("vision|flash", model.name):
            self.media_types = ()


class Fireworks(_Preset):
    name = "fireworks"
    default_url = "https://api.fireworks.ai/inference/v1"
    key_variables = ("FIREWORKS_API_KEY",)


class Groq(_Preset):
    name = "groq"
    default_url = "https://api.groq.com/openai/v1"
    key_variables = ("GROQ_API_KEY",)
    limit_key = "max_completion_tokens"


class MiniMax(_Preset):
    name = "minimax"
    default_url = "https://api.minimax.io/v1"
    key_variables = ("MINIMAX_API_KEY",)
    limit_key = "max_completion_tokens"
    later_system_role = "user"
    schema_use = "never"


class Mistral(_Preset):
    name = "mistral"
    default_url = "https://api.mistral.ai/v1"
    key_variables = ("MISTRAL_API_KEY",)
    valid_id = re.compile(r"[a-zA-Z0-9]{9}")
    asks_for_usage = False  # It reports usage unasked, and refuses fields that it does not know.
    returns_reasoning = False
    later_system_role = "user"
    bridged = True


class Moonshot(_Preset):
    name = "moonshot"
    default_url = "https://api.moonshot.ai/v1"
    key_variables = ("MOONSHOT_API_KEY",)
    limit_key = "max_completion_tokens"
    demands_reasoning = "after-call"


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
    media_types = (*IMAGES, PDF)

    def __init__(self, model: ModelConfig) -> None:
        super().__init__(model)
        if re.match(r"~?(anthropic|google|mistralai)/", model.name):  # They have no system role mid-history.
            self.later_system_role = "user"
        is_claude = model.name.removeprefix("~").startswith("anthropic/")
        self._marks_cache = is_claude and "cache_control" not in self.options

    def messages(self, request: ModelRequest) -> list[Json]:
        """Claude caches only up to a marker. One closes the instructions, and each of the last two turns."""
        wire = super().messages(request)
        if not self._marks_cache or request.max_tokens is not None:  # Nothing follows a summary.
            return wire
        roles = [*(message["role"] for message in wire), "assistant"]
        ends = [n for n in range(len(wire)) if roles[n] != "assistant" and roles[n + 1] == "assistant"]
        marked = {*ends[-2:], 0} if request.instructions else set(ends[-2:])
        return [_with_marker(message) if n in marked else message for n, message in enumerate(wire)]


class Together(_Preset):
    name = "together"
    default_url = "https://api.together.ai/v1"
    key_variables = ("TOGETHER_API_KEY",)


class XAI(_Preset):
    name = "xai"
    default_url = "https://api.x.ai/v1"
    key_variables = ("XAI_API_KEY",)
    limit_key = "max_completion_tokens"
    media_types = ("image/png", "image/jpeg")

    def __init__(self, model: ModelConfig) -> None:
        super().__init__(model)
        if re.match(r"grok-[4-9]", model.name):  # Earlier models take no schema beside tools.
            self.schema_use = "always"


class ZAI(_Preset):
    name = "zai"
    default_url = "https://api.z.ai/api/paas/v4"
    key_variables = ("ZAI_API_KEY",)
    media_types = ("image/png", "image/jpeg")
    schema_use = "never"


def _with_marker(message: Json) -> Json:
    parts = list(parts_of(message))
    texts = [n for n, part in enumerate(parts) if part.get("text", "").strip()]
    if not texts:
        return message
    parts[texts[-1]] = parts[texts[-1]] | {"cache_control": {"type": "ephemeral"}}
    return message | {"content": parts}
