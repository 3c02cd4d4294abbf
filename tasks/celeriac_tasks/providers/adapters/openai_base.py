"""What OpenAI's two dialects share: tool options, attachments, and additions that a server may refuse."""

import base64
import re
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from typing import ClassVar, Literal, NamedTuple

from celeriac.attachments import Attachment
from celeriac.config.models import ModelConfig
from celeriac_tasks.providers.adapters.openai_output import output_format
from celeriac_tasks.providers.base import ModelReply, ModelRequest, OnText, ProviderError
from celeriac_tasks.providers.wire.adapter import HttpAdapter
from celeriac_tasks.providers.wire.failures import Rejection
from celeriac_tasks.providers.wire.jsonio import Json, dumps, without

IMAGES = ("image/png", "image/jpeg", "image/gif", "image/webp")
PDF = "application/pdf"
SchemaUse = Literal["always", "without-tools", "never"]
"""When an output schema is sent. Many servers enforce it on every reply, so that no tool can be called."""

_TOOL_OPTIONS = ("tools", "tool_choice", "parallel_tool_calls", "max_tool_calls")
_OPENAI_MODEL = re.compile(r"(openai/|ft:)?(gpt-(?!oss)|o\d)", re.I)
_BAD_REQUEST = re.compile(r"HTTP (400|422)")
_ABOUT_ATTACHMENTS = re.compile(
    r"image|\bvision|multi.?modal|mmproj|\bpdf|\bfiles?\b|file_data|input_file|media.type|\bmime"
    r"|content.{0,40}(must|should) be a (valid )?string|content.{0,10}\btype|invalid message format"
    r"|expected a string|only (supports? )?text|text.only",
    re.I,
)


class Addition(NamedTuple):
    """Something in a request that the run can do without, and that some servers refuse."""

    named_by: str
    """A pattern for the complaints that point to it."""
    remove: Callable[[ModelRequest], ModelRequest]
    give_up: Callable[[], None]
    """Leaves it out of later requests."""


class OpenAIAdapter(HttpAdapter):
    default_url = "https://api.openai.com/v1"
    key_variables: ClassVar[tuple[str, ...]] = ("OPENAI_API_KEY",)
    serves_without_key = True
    media_types: tuple[str, ...] = (*IMAGES, PDF)
    schema_use: SchemaUse = "without-tools"

    def __init__(self, model: ModelConfig) -> None:
        super().__init__(model)
        self._refused_schemas: set[bytes] = set()
        if _OPENAI_MODEL.match(model.name) or self.host == "api.openai.com":
            self.schema_use = "always"

    def takes(self, media_type: str) -> bool:
        """Whether an attachment of this type can be sent."""
        return media_type in self.media_types

    def has_own_format(self) -> bool:
        """Whether the user's options say what form the answer takes."""
        raise NotImplementedError

    def answer_format(self, request: ModelRequest) -> Json | None:
        """The request's output schema, if it is to be sent."""
        schema = request.output_schema
        if not schema or self.schema_use == "never" or self.has_own_format():
            return None
        if self.schema_use == "without-tools" and (request.tools or self._hosted_tools(request)):
            return None
        return None if dumps(schema) in self._refused_schemas else output_format(schema)

    def with_tool_rules(self, body: Json, request: ModelRequest) -> Json:
        """The body with only the tool options that this request may have."""
        if request.tools:
            return body if request.allow_tools else body | {"tool_choice": "none"}
        if hosted := self._hosted_tools(request):
            return body | {"tools": hosted}
        return without(body, *_TOOL_OPTIONS)

    def _hosted_tools(self, request: ModelRequest) -> list[Json]:
        """The tools in the options that the provider runs. A summary, which has its own limit, gets none."""
        tools = self.options.get("tools")
        if not (request.allow_tools and request.max_tokens is None and isinstance(tools, list)):
            return []
        return [tool for tool in tools if isinstance(tool, dict) and tool.get("type") != "function"]

    def additions(self, request: ModelRequest) -> list[Addition]:
        """Those that this request has."""
        if not self.answer_format(request):
            return []
        return [
            Addition(
                r"response.format|text\.format|schema|grammar|structured.output",
                lambda request: replace(request, output_schema=None),
                lambda: self._refused_schemas.add(dumps(request.output_schema)),
            )
        ]

    def negotiate(self, request: ModelRequest, on_text: OnText) -> ModelReply:
        additions = self.additions(request)
        try:
            return super().negotiate(request, on_text)
        except Rejection as error:
            complaint = str(error)
            # llama.cpp answers 500 to what it cannot do. After an error in a stream, text has been shown.
            if (
                error.about_key
                or error.kind not in ("fatal", "transient")
                or not complaint.startswith("HTTP")
            ):
                raise
            named = [each for each in additions if re.search(each.named_by, complaint, re.I)]
            if not named:
                _blame_attachments(request, error)
            if named or (error.kind == "fatal" and _BAD_REQUEST.match(complaint)):
                suspects = named + [each for each in additions if each not in named]
                if reply := self._ask_without(suspects, request, on_text):
                    return reply
            raise

    def _ask_without(
        self, suspects: list[Addition], request: ModelRequest, on_text: OnText
    ) -> ModelReply | None:
        """Servers refuse in any words, so an addition is given up only once a request passes without it."""
        for count in range(1, len(suspects) + 1):
            for removed in combinations(suspects, count):
                plainer = request
                for addition in removed:
                    plainer = addition.remove(plainer)
                try:
                    reply = super().negotiate(plainer, on_text)
                except Rejection as error:
                    if error.kind != "fatal":
                        raise
                    _blame_attachments(request, error)
                    continue
                for addition in removed:
                    addition.give_up()
                return reply
        return None


def data_url(attachment: Attachment) -> str:
    """The attachment's bytes as both dialects take them."""
    return f"data:{attachment.media_type};base64,{base64.b64encode(attachment.data).decode()}"


def pdf_name(attachment: Attachment) -> str:
    """OpenAI requires a file name, and tells the type from its ending."""
    name = attachment.name or "document"
    return name if name.endswith(".pdf") else f"{name}.pdf"


def _blame_attachments(request: ModelRequest, error: Rejection) -> None:
    if not any(message.attachments for message in request.messages):
        return
    complaint = str(error)
    if error.source == "attachment" or (
        _BAD_REQUEST.match(complaint) and _ABOUT_ATTACHMENTS.search(complaint)
    ):
        raise ProviderError("fatal", complaint, source="attachment")
