"""Gemini and Claude on Google's Vertex AI."""

import os
import re
from dataclasses import replace
from typing import ClassVar
from urllib.parse import quote

import httpx

from celeriac._support.extras import how_to_install
from celeriac.config.models import ModelConfig
from celeriac.errors import ConfigError
from celeriac_tasks.providers.adapters.anthropic import Anthropic
from celeriac_tasks.providers.adapters.gemini import Gemini
from celeriac_tasks.providers.base import ModelReply, ModelRequest, OnText, ProviderError
from celeriac_tasks.providers.wire import media
from celeriac_tasks.providers.wire.block_adapter import BlockAdapter
from celeriac_tasks.providers.wire.jsonio import Json, without
from celeriac_tasks.providers.wire.reader import ReplyReader

try:
    from celeriac_tasks.providers.adapters import google_tokens
except ImportError:
    raise ConfigError(f"Vertex AI needs google-auth: {how_to_install('vertex')}") from None

_GLOBAL = "https://aiplatform.googleapis.com"
_MULTI_REGIONS = ("us", "eu")
# A location becomes part of the host that gets the token.
_LOCATION = re.compile(r"[a-z][a-z0-9-]*")
_LOCATION_IN_PATH = re.compile(r"projects/[^/]+/locations/([^/?]+)")
_LOCATION_IN_HOST = re.compile(r"([a-z0-9-]+)-aiplatform\.|aiplatform\.([a-z]+)\.rep\.")


class _OnVertex(BlockAdapter):
    """Vertex AI's addresses and tokens, for the adapter of a dialect to stand on."""

    publisher: ClassVar[str]
    methods: ClassVar[tuple[str, str]]
    """What follows the model in the path, for a whole reply and for a stream."""
    project_variables: ClassVar[tuple[str, ...]]
    location_variables: ClassVar[tuple[str, ...]]

    def __init__(self, model: ModelConfig) -> None:
        super().__init__(model)
        self._project = self._take_option("project", "project_id", "projectId")
        self._location = self._take_option("location", "region")
        if self._location and not _LOCATION.fullmatch(self._location):
            raise ConfigError(_not_a_location(self._location))
        given = {name.lower() for name in model.headers} & {"authorization", "x-goog-api-key"}
        self._has_own_key = bool(given or model.api_key_env)
        self._tokens = google_tokens.Tokens(model.connect_timeout)

    def _take_option(self, *names: str) -> str | None:
        values = [self.options.pop(name, None) for name in names]
        value = next(filter(None, values), "")
        if not isinstance(value, str | int):
            raise ConfigError(f"the option {names[0]} of {self.name} must be text, not {value!r}")
        return str(value).strip() or None

    def location(self) -> str:
        """The most specific of the model's name, its options, its `base_url` and the environment."""
        in_path = _LOCATION_IN_PATH.search(f"{self.model.name} {self.model.base_url}")
        in_host = _LOCATION_IN_HOST.match(self.host)
        usual = (in_host[1] or in_host[2]) if in_host else _from_environment(self.location_variables)
        if self.model.base_url and self.host == httpx.URL(_GLOBAL).host:
            usual = "global"
        location = in_path[1] if in_path else self._location or usual or "global"
        if not _LOCATION.fullmatch(location):
            raise ProviderError("fatal", _not_a_location(location))
        return location

    def project(self) -> str:
        """The project of the options, the environment or the credentials."""
        project = self._project or _from_environment(self.project_variables)
        if not project and not self._has_own_key:
            project = self._tokens.current().project
        if not project:
            hint = f"set {self.project_variables[0]} in the worker's environment, or the option project"
            raise ProviderError("fatal", f"no project: {hint}")
        return project

    def base_url(self) -> str:
        if self.model.base_url:
            return self.model.base_url
        location = self.location()
        if location in _MULTI_REGIONS:
            return f"https://aiplatform.{location}.rep.googleapis.com"
        return _GLOBAL if location == "global" else f"https://{location}-aiplatform.googleapis.com"

    def path(self, base: str) -> str:
        name = self.model.name.removeprefix("models/").removeprefix(f"{self.publisher}/")
        if "/" not in name:
            name = f"publishers/{self.publisher}/models/{name}"
        if "/publishers/" in base:
            name = name.rpartition("/")[2] if base.endswith("/models") else name.split("/", 2)[-1]
        elif not name.startswith("projects/") and not _LOCATION_IN_PATH.search(base):
            name = f"projects/{self.project()}/locations/{self.location()}/{name}"
        version = "" if re.search(r"[^/]/v\d\w*(/|$)", base) else "/v1"
        return f"{version}/{quote(name, safe='/@:')}:{self.methods[self.streams]}"

    def needs_key(self) -> bool:
        return False

    def key_hint(self) -> str:
        return self.model.api_key_env or google_tokens.KEY_HINT

    def headers(self, url: httpx.URL, content: bytes) -> dict[str, str]:
        headers = super().headers(url, content)
        if self._has_own_key:
            return headers
        access = self._tokens.current()
        billed = {"x-goog-user-project": access.quota_project} if access.quota_project else {}
        return billed | headers | {"authorization": f"Bearer {access.token}"}

    def complete(self, request: ModelRequest, on_text: OnText) -> ModelReply:
        """Make one attempt, and a second with a fresh token if the first was revoked."""
        try:
            return super().complete(request, on_text)
        except ProviderError as error:
            if self._has_own_key or ": HTTP 401" not in str(error):
                raise
        self._tokens.discard(self._tokens.current().token)
        return super().complete(request, on_text)


class Vertex(_OnVertex, Gemini):
    name = "vertex"
    default_url = _GLOBAL
    key_variables = ()
    key_header = "authorization"
    publisher = "google"
    project_variables = ("GOOGLE_CLOUD_PROJECT", "GCLOUD_PROJECT")
    location_variables = ("GOOGLE_CLOUD_LOCATION",)
    methods = ("generateContent", "streamGenerateContent?alt=sse")

    def __init__(self, model: ModelConfig) -> None:
        super().__init__(model)
        self.sends_ids = False


class AnthropicVertex(_OnVertex, Anthropic):
    name = "anthropic-vertex"
    default_url = _GLOBAL
    key_variables = ()
    key_header = "authorization"
    fixed_headers: ClassVar[dict[str, str]] = {}
    publisher = "anthropic"
    project_variables = ("ANTHROPIC_VERTEX_PROJECT_ID", *Vertex.project_variables)
    location_variables = ("CLOUD_ML_REGION", *Vertex.location_variables)
    attachment_limits = replace(Anthropic.attachment_limits, image_size=media.MEGABYTE * 15 // 4)
    methods = ("rawPredict", "streamRawPredict")

    def prepare(self, request: ModelRequest) -> tuple[Json, ReplyReader]:
        body, reader = super().prepare(request)
        return {"anthropic_version": "vertex-2023-10-16"} | without(body, "model"), reader


def _from_environment(variables: tuple[str, ...]) -> str | None:
    return next(filter(None, (os.environ.get(name, "").strip() for name in variables)), None)


def _not_a_location(text: str) -> str:
    return f"{text!r} is not a Vertex AI location, such as global or us-central1"
