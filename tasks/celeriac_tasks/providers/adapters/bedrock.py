"""Amazon Bedrock's Converse API."""

import base64
import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any
from urllib.parse import quote

import httpx

from celeriac.config.models import ModelConfig
from celeriac.errors import ConfigError
from celeriac.messages import Message, ToolSchema, Usage
from celeriac_tasks.providers.adapters import claude
from celeriac_tasks.providers.base import Finish, ModelRequest, ProviderError
from celeriac_tasks.providers.wire.adapter import HttpAdapter
from celeriac_tasks.providers.wire.dialogue import NO_OUTPUT, CallPiece, Dialogue, Piece, TextPiece, WireTurn
from celeriac_tasks.providers.wire.framing import Frame
from celeriac_tasks.providers.wire.jsonio import Json, merge, moved, without
from celeriac_tasks.providers.wire.reader import ReplyReader, tokens
from celeriac_tasks.providers.wire.reasoning import without_signed
from celeriac_tasks.providers.wire.schemas import object_schema

try:
    from celeriac_tasks.providers.adapters import aws
except ImportError:
    raise ConfigError("the bedrock provider needs botocore: pip install 'celeriac[bedrock]'") from None

_MODEL_FIELDS = "additionalModelRequestFields"
_INFERENCE = {
    "temperature": "temperature",
    "top_p": "topP",
    "max_tokens": "maxTokens",
    "stop": "stopSequences",
}
_CONVERSE_FIELD = re.compile(r"system|cachePoint|[a-z]+[A-Z]\w+")
_CACHING_MODEL = re.compile(r"amazon\.nova|claude-(3-7|3-5-haiku|[a-z]+-[4-9])")
_FINISHES: dict[str, Finish] = {
    "max_tokens": "length",
    "guardrail_intervened": "refusal",
    "content_filtered": "refusal",
    "refusal": "refusal",
}


class Bedrock(HttpAdapter):
    name = "bedrock"
    default_url = "https://bedrock-runtime.us-east-1.amazonaws.com"
    key_variables = ("AWS_BEARER_TOKEN_BEDROCK",)

    def __init__(self, model: ModelConfig) -> None:
        super().__init__(model)
        self._signer = aws.Signer()
        self._claude, self._nova = "claude" in model.name, "amazon.nova" in model.name
        self._bridged = bool(re.search(r"meta\.|mistral\.", model.name))
        options = moved(
            self.options, "inferenceConfig", _INFERENCE | {key: key for key in _INFERENCE.values()}
        )
        # Converse would ignore a model's own fields, such as `thinking`, at the top of the body.
        options = moved(
            options, _MODEL_FIELDS, {key: key for key in options if not _CONVERSE_FIELD.fullmatch(key)}
        )
        usual = {"type": "default"} if _CACHING_MODEL.search(model.name) else None
        self._cache_point = options.pop("cachePoint", usual)
        self.options = options

    @cached_property
    def _region(self) -> str:
        places = f"{self.model.base_url} {self.model.name}"
        named = re.search(
            r"(?:bedrock-runtime(?:-fips)?\.|arn:[\w-]+:bedrock:)([a-z]+(?:-[a-z]+)+-\d)", places
        )
        region = named[1] if named else aws.configured_region()
        if not region and not self.model.base_url:
            raise ProviderError("fatal", "no region: set AWS_REGION in the worker's environment")
        return region or "us-east-1"

    def base_url(self) -> str:
        return self.model.base_url or f"https://bedrock-runtime.{self._region}.amazonaws.com"

    def path(self, base: str) -> str:
        return f"/model/{quote(self.model.name, safe='')}/converse{'-stream' if self.streams else ''}"

    def needs_key(self) -> bool:
        return False

    def key_hint(self) -> str:
        return self.model.api_key_env or aws.KEY_HINT

    def headers(self, url: httpx.URL, content: bytes) -> dict[str, str]:
        headers = super().headers(url, content)
        if "authorization" in headers:
            return headers
        return headers | self._signer.sign(str(url), content, self._region)

    def frames(self, chunks: Iterable[bytes]) -> Iterator[Frame]:
        return aws.events(chunks)

    def prepare(self, request: ModelRequest) -> tuple[Json, ReplyReader]:
        system = [self.text_block(request.instructions)] if request.instructions.strip() else []
        tools = [self._tool(tool) for tool in request.tools]
        # Claude models read or skip each other's blocks. Any other model refuses what it did not sign.
        head = ("claude" if self._claude else self.model.name, system, tools, self.options.get("system"))
        builder = Dialogue(self, self.name, head=head, bridged=self._bridged)
        turns = builder.build(request)
        self._mark_for_cache(system, turns, request)
        body: Json = {"messages": [{"role": turn.role, "content": turn.blocks} for turn in turns]}
        if self._claude:
            fields = self.options.get(_MODEL_FIELDS) or {}
            body["inferenceConfig"] = {"maxTokens": claude.reply_limit(self.model, fields)}
        body = merge(merge(body, {"system": system or None, "toolConfig": {"tools": tools}}), self.options)
        if not tools:
            body = without(body, "toolConfig")
        elif not request.allow_tools:  # Converse has no choice that forbids tools, only ones that force them.
            body = merge(body, {"toolConfig": {"toolChoice": None}})
        if _MODEL_FIELDS in body:
            fields = claude.with_thinking_settled(body[_MODEL_FIELDS], turns, request)
            body[_MODEL_FIELDS] = fields if tools and request.allow_tools else without(fields, "tool_choice")
        if request.max_tokens is not None:
            body = merge(body, {"inferenceConfig": {"maxTokens": request.max_tokens}})
        return body, _ConverseReader(self.name, builder.fingerprint)

    def amend(self, request: ModelRequest, complaint: str) -> ModelRequest | None:
        """An inference profile's name can hide which model it is, so we learn what that model takes."""
        if re.search(r"prompt caching|cachePoint", complaint) and "cachePoint" not in self.model.options:
            self._cache_point = None
        elif "tool result blocks cannot be provided in the same turn" in complaint:
            self._bridged = True
        elif claude.REFUSED_THINKING.search(complaint) or re.search(r"reasoning.?content", complaint, re.I):
            return without_signed(request, self.name)
        else:
            return None
        return request

    def _mark_for_cache(self, system: list[Json], turns: list[WireTurn], request: ModelRequest) -> None:
        if point := self._cache_point:
            marked = [
                t.blocks for t in claude.turns_to_cache(turns, request) if not (self._nova and t.has_results)
            ]
            for blocks in filter(None, (system, *marked)):
                blocks.append({"cachePoint": point})

    def _tool(self, tool: ToolSchema) -> Json:
        spec = {"name": tool.name, "inputSchema": {"json": object_schema(tool.parameters, flat=self._nova)}}
        return {"toolSpec": merge(spec, {"description": tool.description or None})}

    def text_block(self, text: str) -> Json:
        return {"text": text}

    def result_block(self, result: Message, call: CallPiece) -> Json:
        text = result.text if result.text.strip() else NO_OUTPUT
        block = {"toolUseId": call.id, "content": [self.text_block(text)]}
        if result.is_error and (self._claude or self._nova):  # Other models refuse the field.
            block["status"] = "error"
        return {"toolResult": block}

    def assistant_blocks(self, pieces: list[Piece]) -> list[Json]:
        if self._bridged and any(isinstance(piece, CallPiece) for piece in pieces):
            pieces = [piece for piece in pieces if not isinstance(piece, TextPiece)]  # Refused beside a call.
        return [self._block(piece) for piece in pieces]

    def _block(self, piece: Piece) -> Json:
        if isinstance(piece, TextPiece):
            return self.text_block(piece.text)
        if isinstance(piece, CallPiece):
            return {"toolUse": {"toolUseId": piece.id, "name": piece.name, "input": piece.call.arguments}}
        if piece.redacted:
            return {"reasoningContent": {"redactedContent": piece.redacted}}
        return {"reasoningContent": {"reasoningText": {"text": piece.text, "signature": piece.signature}}}


class _ConverseReader(ReplyReader):
    keeps_order = True

    def read_body(self, body: Json) -> None:
        for index, block in enumerate(body["output"].get("message", {}).get("content", ())):
            self._read_block(index, block)
        self._read_usage(body.get("usage"))
        self._read_stop(body["stopReason"])

    def read_event(self, name: str, event: Json) -> None:
        if name in ("contentBlockStart", "contentBlockDelta"):
            self._read_block(event["contentBlockIndex"], event.get("start") or event.get("delta") or {})
        elif name == "messageStop":
            self._read_stop(event["stopReason"])
        elif name == "metadata":
            self._read_usage(event.get("usage"))
            self.ended = self.finish is not None

    def _read_block(self, index: int, block: Json) -> None:
        if "text" in block:
            self.write(index, "text", block["text"])
        elif use := block.get("toolUse"):
            self.write_call(index, use.get("toolUseId"), use.get("name"), use.get("input"))
        elif content := block.get("reasoningContent"):
            thought = content.get("reasoningText", content)
            part = self.write_reasoning(index, thought.get("text"), thought.get("signature"))
            if more := self.kept(content.get("redactedContent")):
                part.redacted = _joined(part.redacted, more)

    def _read_stop(self, reason: str) -> None:
        if reason == "model_context_window_exceeded":
            raise ProviderError("overflow", "the reply ran into the end of the context window")
        if reason.startswith("malformed_"):
            raise ProviderError("transient", f"the model's output could not be parsed ({reason})")
        self.finish = _FINISHES.get(reason, "stop")

    def _read_usage(self, usage: Any) -> None:
        cached, written = tokens(usage, "cacheReadInputTokens"), tokens(usage, "cacheWriteInputTokens")
        sent = tokens(usage, "inputTokens") + cached + written
        self.usage = Usage(sent, tokens(usage, "outputTokens"), cached, written)


def _joined(first: str, second: str) -> str:
    """Join two pieces of base64, the first of which may end in padding."""
    if not first.endswith("="):
        return first + second
    return first[:-4] + base64.b64encode(base64.b64decode(first[-4:]) + base64.b64decode(second)).decode()
