"""Azure OpenAI, on both dialects. The model's name is the deployment's."""

import os
import re
from typing import ClassVar
from urllib.parse import quote, unquote

import httpx

from celeriac._support.redaction import keep_secret
from celeriac.config.models import ModelConfig
from celeriac_tasks.providers.adapters import entra
from celeriac_tasks.providers.adapters.openai_base import OpenAIAdapter, SchemaUse
from celeriac_tasks.providers.adapters.openai_responses import OpenAIResponses
from celeriac_tasks.providers.adapters.openai_routing import OpenAI
from celeriac_tasks.providers.base import ProviderError


class _OnAzure(OpenAIAdapter):
    """The endpoint, and a key or else an Entra token."""

    default_url = "https://openai.azure.com/openai/v1"
    key_variables: ClassVar[tuple[str, ...]] = ("AZURE_OPENAI_API_KEY",)
    key_header = "api-key"
    serves_without_key = False
    schema_use: SchemaUse = "always"

    def __init__(self, model: ModelConfig) -> None:
        super().__init__(model)
        self._tokens = entra.EntraTokens()

    def base_url(self) -> str:
        if url := self.model.base_url or os.environ.get("AZURE_OPENAI_ENDPOINT"):
            return url
        raise ProviderError(
            "fatal", "no endpoint: set base_url, or AZURE_OPENAI_ENDPOINT in the worker's environment"
        )

    def needs_key(self) -> bool:
        return not (_given_token() or entra.is_chosen())

    def key_hint(self) -> str:
        return self.model.api_key_env or "AZURE_OPENAI_API_KEY, or AZURE_TOKEN_CREDENTIALS for Entra"

    def headers(self, url: httpx.URL, content: bytes) -> dict[str, str]:
        headers = super().headers(url, content)
        if not headers.keys() & {"api-key", "authorization"}:
            headers["authorization"] = f"Bearer {_given_token() or self._tokens.current(url.host)}"
        return headers


class _AzureResponses(_OnAzure, OpenAIResponses):
    """Always on the v1 API, since most dated versions have no Responses."""

    def base_url(self) -> str:
        base, _, query = _OnAzure.base_url(self).strip().partition("?")
        root = re.sub(r"/(deployments/.*|chat/completions|models(/chat/completions)?)$", "", base.rstrip("/"))
        if not root.endswith("/v1"):
            root = root.removesuffix("/openai") + "/openai/v1"
        kept = [pair for pair in query.split("&") if not pair.startswith("api-version=")]
        return f"{root}?{'&'.join(kept)}"

    def model_name(self) -> str:
        in_url = re.search(r"/deployments/([^/?]+)", _OnAzure.base_url(self))
        return unquote(in_url[1]) if in_url else self.model.name


class Azure(_OnAzure, OpenAI):
    name = "azure"
    limit_key = "max_completion_tokens"
    responses_adapter = _AzureResponses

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


def _given_token() -> str:
    token = os.environ.get("AZURE_OPENAI_AD_TOKEN", "").strip()
    keep_secret(token)
    if not (token.isascii() and token.isprintable()):
        raise ProviderError("fatal", "AZURE_OPENAI_AD_TOKEN holds characters that no token has")
    return token
