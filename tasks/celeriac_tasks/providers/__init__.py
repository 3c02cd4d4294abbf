"""Model providers. A user's own adapter needs only the names exported here."""

from celeriac._support.imports import resolve
from celeriac.config.models import ModelConfig
from celeriac.errors import ConfigError
from celeriac_tasks.providers.base import ModelReply, ModelRequest, Provider, ProviderError
from celeriac_tasks.providers.checked import CheckedProvider

__all__ = ["ModelReply", "ModelRequest", "Provider", "ProviderError", "create_provider"]

_ADAPTERS = {
    "openai": "openai_routing:OpenAI",
    "openai-responses": "openai_responses:OpenAIResponses",
    "anthropic": "anthropic:Anthropic",
    "gemini": "gemini:Gemini",
    "vertex": "vertex:Vertex",
    "anthropic-vertex": "vertex:AnthropicVertex",
    "bedrock": "bedrock:Bedrock",
    "azure": "azure:Azure",
    "deepseek": "presets:DeepSeek",
    "groq": "presets:Groq",
    "mistral": "presets:Mistral",
    "ollama": "presets:Ollama",
    "openrouter": "presets:OpenRouter",
    "xai": "presets:XAI",
    "together": "presets:Together",
    "fireworks": "presets:Fireworks",
    "cerebras": "presets:Cerebras",
    "deepinfra": "presets:DeepInfra",
    "dashscope": "presets:DashScope",
    "moonshot": "presets:Moonshot",
    "minimax": "presets:MiniMax",
    "zai": "presets:ZAI",
}


def create_provider(model: ModelConfig) -> Provider:
    """Build the adapter for a model. This needs no key and no network."""
    built_in = _ADAPTERS.get(model.provider)
    adapter = resolve(f"{__name__}.adapters.{built_in}" if built_in else model.adapter)
    try:
        provider: Provider = adapter(model)
    except ConfigError:
        raise
    except Exception as error:
        raise ConfigError(
            f"provider {model.provider} could not be built from its model: {error!r}"
        ) from error
    if not callable(getattr(provider, "complete", None)):
        raise ConfigError(f"provider {model.provider} has no method complete(request, on_text)")
    return provider if built_in else CheckedProvider(provider, model.provider)
