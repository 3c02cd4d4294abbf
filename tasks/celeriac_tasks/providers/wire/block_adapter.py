"""What the adapters of Anthropic, Bedrock and Gemini share: attachments, answer schemas and turn rules."""

import re
from dataclasses import replace
from typing import ClassVar

from celeriac.config.models import ModelConfig
from celeriac.messages import Message
from celeriac_tasks.providers.base import ModelReply, ModelRequest, OnText, ProviderError
from celeriac_tasks.providers.wire import answer_schemas, media
from celeriac_tasks.providers.wire.adapter import HttpAdapter
from celeriac_tasks.providers.wire.dialogue import Dialect, Dialogue, sendable
from celeriac_tasks.providers.wire.growing import Conversions
from celeriac_tasks.providers.wire.jsonio import Json, dumps
from celeriac_tasks.providers.wire.reasoning import Carrier

_BAD_REQUEST = re.compile(r"HTTP (400|413|415|422)\b")
_REFUSED_SCHEMA = re.compile(
    r"output.?(config|format)|text.?format|structured.output|response.?(json.?schema|schema|mime.?type)"
    r"|json.mode|grammar|(?<![a-z_])(json.?)?schema",
    re.I,
)
_NEEDS_BRIDGE = re.compile(
    r"(roles|conversation) must alternate|role 'user' after role 'tool'"
    r"|tool result blocks cannot be provided in the same turn|ids were found without `?tool_result",
    re.I,
)
_NO_SYSTEM = re.compile(
    r"support system messages|developer instruction is not enabled|system role not supported", re.I
)


class BlockAdapter(HttpAdapter):
    """An adapter whose requests are user and assistant turns of blocks."""

    media_types: ClassVar[tuple[str, ...]] = media.USUAL_TYPES
    schema_subset: ClassVar[answer_schemas.Subset] = answer_schemas.CLAUDE
    attachment_limits = media.AttachmentLimits()

    def __init__(self, model: ModelConfig) -> None:
        super().__init__(model)
        self.bridged = False
        """Whether the model allows nothing but an assistant after tool results."""
        self._takes_system = True
        self._conversions: Conversions[Dialogue] = Conversions()
        self._refused_schemas: set[tuple[bytes, bool]] = set()

    def takes(self, media_type: str) -> bool:
        """Whether the API has a block for this type of attachment."""
        return media_type in self.media_types

    def enforces_schema(self, request: ModelRequest) -> bool:
        """Whether the model takes a schema with this request's tools, and the options name no format."""
        raise NotImplementedError

    def answer_schema(self, request: ModelRequest) -> Json | None:
        """The schema to send natively, if any."""
        if request.output_schema is None or not self.enforces_schema(request):
            return None
        if _schema_key(request) in self._refused_schemas:
            return None
        return answer_schemas.converted(request.output_schema, self.schema_subset)

    def fitted(self, request: ModelRequest) -> ModelRequest:
        """The request within what the model takes."""
        if self._takes_system:
            return request
        opening = Message("user", request.instructions)
        return replace(request, instructions="", messages=[opening, *request.messages])

    def dialogue(
        self, dialect: Dialect, request: ModelRequest, head: object = None, left_out: list[Json] | None = None
    ) -> Dialogue:
        """The history as turns. One that has only grown is converted from where its last request ended.

        Args:
            dialect: Makes the blocks.
            request: Has the history.
            head: What a signature covers beside the history.
            left_out: The blocks of the provider's own tools that do not go back. None stands for all.
        """
        opening, bridged = dumps(head), self.bridged
        form = (opening, bridged, left_out, request.preserve_reasoning_as_text, request.reasoning_text_chars)

        def start() -> Dialogue:
            return Dialogue(dialect, self.name, head=opening, bridged=bridged)

        with self._conversions.resumed(sendable(request), form, start) as (dialogue, added):
            dialogue.extend(added, Carrier(request, self.name, "own-issued"), left_out)
            return dialogue.finished()

    def complete(self, request: ModelRequest, on_text: OnText) -> ModelReply:
        """Make one attempt. A refusal in unknown words may be about the schema, so try without that."""
        try:
            return super().complete(request, on_text)
        except ProviderError as error:
            if error.source != "unexplained" or not self.answer_schema(request):
                raise
        reply = super().complete(replace(request, output_schema=None), on_text)
        self._refused_schemas.add(_schema_key(request))
        return reply

    def amend(self, request: ModelRequest, complaint: str) -> ModelRequest | None:
        if _NEEDS_BRIDGE.search(complaint):
            self.bridged = True
            return request
        if not _BAD_REQUEST.match(complaint):
            return None
        if _NO_SYSTEM.search(complaint):
            self._takes_system = False
            return request
        if request.output_schema is not None and _REFUSED_SCHEMA.search(complaint):
            self._refused_schemas.add(_schema_key(request))
            return replace(request, output_schema=None)
        return None


def offers_hosted_tools(request: ModelRequest) -> bool:
    """Whether the tools in a model's options go along. A summary and a forced answer have no use for them."""
    return bool(request.tools) or (request.allow_tools and request.max_tokens is None)


def _schema_key(request: ModelRequest) -> tuple[bytes, bool]:
    return dumps(request.output_schema), bool(request.tools)
