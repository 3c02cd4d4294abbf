"""Amazon Bedrock's Converse API."""

import base64
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any
from urllib.parse import quote

import httpx

from celeriac._support.extras import how_to_install
from celeriac.attachments import Attachment
from celeriac.config.models import ModelConfig
from celeriac.errors import ConfigError
from celeriac.messages import Message, ToolSchema, Usage
from celeriac_tasks.providers.adapters import claude
from celeriac_tasks.providers.base import ModelReply, ModelRequest, ProviderError
from celeriac_tasks.providers.wire import media
from celeriac_tasks.providers.wire.block_adapter import BlockAdapter, offers_hosted_tools
from celeriac_tasks.providers.wire.block_reader import BlockReader, Stop
from celeriac_tasks.providers.wire.dialogue import (
    NO_OUTPUT,
    AnyPiece,
    CallPiece,
    HostedPiece,
    TextPiece,
    WireTurn,
)
from celeriac_tasks.providers.wire.framing import Frame
from celeriac_tasks.providers.wire.jsonio import Json, dumps, merge, moved, without
from celeriac_tasks.providers.wire.reader import ReplyReader, tokens
from celeriac_tasks.providers.wire.reasoning import without_signed
from celeriac_tasks.providers.wire.schemas import object_schema

try:
    from celeriac_tasks.providers.adapters import aws
except ImportError:
    raise ConfigError(f"the bedrock provider needs botocore: {how_to_install('bedrock')}") from None

_MODEL_FIELDS = "additionalModelRequestFields"
_INFERENCE = {
    "temperature": "temperature",
    "top_p": "topP",
    "max_tokens": "maxTokens",
    "stop": "stopSequences",
}
_CONVERSE_FIELD = re.compile(r"system|cachePoint|[a-z]+[A-Z]\w+")
_CACHING_MODEL = re.compile(r"amazon\.nova|claude-(3-7|3-5-haiku|[a-z]+-[4-9])")
STOPS: dict[str, Stop] = claude.STOPS | {
    "guardrail_intervened": "refusal",
    "content_filtered": "refusal",
    "malformed_model_output": "unusable",
    "malformed_tool_use": "unusable",
}
# Reply limits for models that take less than the usual one. The first match counts.
_SHORT_REPLIES = {
    r"meta\.llama(2|3-(8|70)b)": 2048,
    r"amazon\.titan": 3000,
    r"cohere\.": 4000,
    r"meta\.|ai21\.|mistral\.(mixtral|mistral-7b)": 4096,
    r"mistral\.mistral-(small|large)-240|google\.gemma|nvidia\.|writer\.|deepseek\.v3": 8192,
    r"amazon\.nova-(micro|lite|pro)": 10_000,
}
_USUAL_REPLY = 16_384
_STATED_LIMIT = re.compile(r"maximum tokens you requested exceeds? the model limit of ([1-9]\d*)")
_WITHOUT_SCHEMAS = re.compile(r"claude|meta\.|amazon\.(titan|nova-[a-z])|cohere\.|ai21\.")
_LONG_PDFS = re.compile(r"amazon\.nova|claude-[a-z]+-[4-9]")
_ATTACHMENT_LIMITS = media.AttachmentLimits(image_size=media.MEGABYTE * 15 // 4, images=20, documents=5)


class Bedrock(BlockAdapter):
    name = "bedrock"
    default_url = "https://bedrock-runtime.us-east-1.amazonaws.com"
    key_variables = ("AWS_BEARER_TOKEN_BEDROCK",)

    def __init__(self, model: ModelConfig) -> None:
        super().__init__(model)
        self._signer = aws.Signer()
        self._claude, self._nova = "claude" in model.name, "amazon.nova" in model.name
        self.bridged = bool(re.search(r"meta\.|mistral\.", model.name))
        self._stated_limit: int | None = None
        self.attachment_limits = _ATTACHMENT_LIMITS
        if not _LONG_PDFS.search(model.name):
            self.attachment_limits = replace(_ATTACHMENT_LIMITS, document_size=media.MEGABYTE * 9 // 2)
        options = moved(
            self.options, "inferenceConfig", _INFERENCE | {key: key for key in _INFERENCE.values()}
        )
        hosted = options.get("tools")
        if isinstance(hosted, list) and all(isinstance(t, dict) and "systemTool" in t for t in hosted):
            options = moved(options, "toolConfig", {"tools": "tools"})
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

    def frames(self, chunks: Iterable[bytes]) -> Iterator[Iterable[Frame]]:
        return aws.events(chunks)

    def prepare(self, request: ModelRequest) -> tuple[Json, ReplyReader]:
        request = self.fitted(request)
        system = [self.text_block(request.instructions)] if request.instructions.strip() else []
        tools = [self._tool(tool) for tool in request.tools]
        # Claude models read or skip each other's blocks. Any other model refuses what it did not sign.
        head = ("claude" if self._claude else self.model.name, system, tools, self.options.get("system"))
        dialogue = self.dialogue(self, request, head)
        turns = dialogue.turns
        self._mark_for_cache(system, turns, request)
        body: Json = {"messages": [{"role": turn.role, "content": turn.blocks} for turn in turns]}
        body["inferenceConfig"] = {"maxTokens": self._reply_limit()}
        if schema := self.answer_schema(request):
            structure = {"jsonSchema": {"name": "answer", "schema": dumps(schema).decode()}}
            body["outputConfig"] = {"textFormat": {"type": "json_schema", "structure": structure}}
        body = merge(merge(body, {"system": system or None, "toolConfig": {"tools": tools}}), self.options)
        hosting = offers_hosted_tools(request)
        if not (hosting and body.get("toolConfig", {}).get("tools")):
            body = without(body, "toolConfig")
        elif not request.allow_tools:  # Converse has no choice that forbids tools, only ones that force them.
            body = merge(body, {"toolConfig": {"toolChoice": None}})
        if _MODEL_FIELDS in body:
            fields = claude.with_thinking_settled(body[_MODEL_FIELDS], turns, request)
            fields = fields if hosting else without(fields, "tools")
            may_call = request.allow_tools and ("toolConfig" in body or "tools" in fields)
            body[_MODEL_FIELDS] = fields if may_call else without(fields, "tool_choice")
        if request.max_tokens is not None:
            body = merge(body, {"inferenceConfig": {"maxTokens": self._capped(request.max_tokens)}})
        return body, _ConverseReader(self.name, dialogue.fingerprint)

    def _reply_limit(self) -> int:
        """Always sent: without one, some models stop early, and others count their longest reply as spent."""
        fields = self.options.get(_MODEL_FIELDS) or {}
        if self._claude:
            return self._capped(claude.reply_limit(self.model, fields))
        known = (limit for names, limit in _SHORT_REPLIES.items() if re.search(names, self.model.name))
        usual = next(known, _USUAL_REPLY)
        usual = min(usual, (self.model.context_window or 0) // 5) or usual
        return self._capped(claude.with_room_to_think(usual, fields))

    def _capped(self, limit: int) -> int:
        return min(limit, self._stated_limit or limit)

    def enforces_schema(self, request: ModelRequest) -> bool:
        fields = self.options.get(_MODEL_FIELDS) or {}
        if "textFormat" in (self.options.get("outputConfig") or {}):
            return False
        if "format" in (fields.get("output_config") or {}) or {"output_format", "response_format"} & set(
            fields
        ):
            return False
        # Other models hold the whole reply to the schema, which leaves no way to call a tool.
        alone = not request.tools and not _WITHOUT_SCHEMAS.search(self.model.name)
        return alone or claude.takes_schema(self.model.name)

    def amend(self, request: ModelRequest, complaint: str) -> ModelRequest | None:
        """An inference profile's name can hide which model it is, so we learn what that model takes."""
        if re.search(r"prompt caching|cachePoint", complaint) and "cachePoint" not in self.model.options:
            self._cache_point = None
        elif stated := _STATED_LIMIT.search(complaint):
            self._stated_limit = int(stated[1])
            if request.max_tokens is None and tokens(self.options, "inferenceConfig", "maxTokens"):
                return None  # The limit is the user's own.
        elif claude.REFUSED_THINKING.search(complaint) or re.search(r"reasoning.?content", complaint, re.I):
            return without_signed(request, self.name)
        else:
            return super().amend(request, complaint)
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

    def attachment_block(self, attachment: Attachment, number: int) -> Json:
        block = {
            "format": attachment.media_type.partition("/")[2],
            "source": {"bytes": media.encoded(attachment)},
        }
        if attachment.media_type != media.PDF:
            return {"image": block}
        # A name may hold few kinds of character, and no two in a request may be the same.
        words = re.findall(r"[A-Za-z0-9()\[\]-]+", attachment.name.removesuffix(".pdf")[:150])
        return {"document": block | {"name": f"{' '.join(words) or 'document'} ({number})"}}

    def nests(self, result: Message) -> bool:
        return (self._claude or self._nova) and not result.is_error

    def result_block(self, result: Message, call: CallPiece, attachments: list[Json]) -> Json:
        text = result.text if result.text.strip() else "(attached)" if result.attachments else NO_OUTPUT
        block = {"toolUseId": call.id, "content": [self.text_block(text), *attachments]}
        if result.is_error and (self._claude or self._nova):  # Other models refuse the field.
            block["status"] = "error"
        return {"toolResult": block}

    def assistant_blocks(self, pieces: list[AnyPiece]) -> list[Json]:
        if self.bridged and any(isinstance(piece, CallPiece) for piece in pieces):
            pieces = [piece for piece in pieces if not isinstance(piece, TextPiece)]  # Refused beside a call.
        return [self._block(piece) for piece in pieces]

    def _block(self, piece: AnyPiece) -> Json:
        if isinstance(piece, HostedPiece):
            return piece.block
        if isinstance(piece, TextPiece):
            return self.text_block(piece.text)
        if isinstance(piece, CallPiece):
            return {"toolUse": {"toolUseId": piece.id, "name": piece.name, "input": piece.call.arguments}}
        if piece.redacted:
            return {"reasoningContent": {"redactedContent": piece.redacted}}
        return {"reasoningContent": {"reasoningText": {"text": piece.text, "signature": piece.signature}}}


class _ConverseReader(BlockReader):
    keeps_order = True

    def __init__(self, provenance: str, fingerprint: str) -> None:
        super().__init__(provenance, fingerprint)
        self._hosted: set[int] = set()
        self._reason = ""

    def read_body(self, body: Json) -> None:
        for index, block in enumerate(body["output"].get("message", {}).get("content", ())):
            self._read_block(index, block)
        self._read_usage(body.get("usage"))
        self._read_stop(body["stopReason"])

    def read_event(self, name: str, event: Json) -> None:
        if name in ("contentBlockStart", "contentBlockDelta"):
            self._read_piece(event["contentBlockIndex"], event.get("start") or event.get("delta") or {})
        elif name == "messageStop":
            self._read_stop(event["stopReason"])
        elif name == "metadata":
            self._read_usage(event.get("usage"))
            self.ended = self.finish is not None

    def _read_piece(self, index: int, piece: Json) -> None:
        use = piece.get("toolUse")
        if not use:
            self._read_block(index, piece)
        elif _is_hosted(use) or index in self._hosted:
            self._hosted.add(index)
        elif "name" in use:
            self.start_call(index, use.get("toolUseId"), use["name"], use.get("input"))
        else:
            self.continue_call(index, use.get("input"))

    def _read_block(self, index: int, block: Json) -> None:
        if "text" in block:
            self.write(index, "text", block["text"])
        elif cited := block.get("citationsContent"):
            for content in cited.get("content") or ():
                self.write(index, "text", content.get("text"))
        elif (use := block.get("toolUse")) and not _is_hosted(use):
            self.write_call(index, use.get("toolUseId"), use.get("name"), use.get("input"))
        elif content := block.get("reasoningContent"):
            thought = content.get("reasoningText", content)
            part = self.write_reasoning(index, thought.get("text"), thought.get("signature"))
            if more := self.kept(content.get("redactedContent")):
                part.redacted = _joined(part.redacted, more)

    def _read_stop(self, reason: str) -> None:
        self.stop(reason, STOPS)
        self._reason = reason

    def reply(self) -> ModelReply:
        if self.finish == "refusal":  # A guardrail or a filter puts its message in the text.
            said = "".join(part.text for part in self.parts.values() if part.kind == "text").strip()
            self.refusal = ": ".join(filter(None, (self._reason, said)))
        return super().reply()

    def _read_usage(self, usage: Any) -> None:
        cached, written = tokens(usage, "cacheReadInputTokens"), tokens(usage, "cacheWriteInputTokens")
        sent = tokens(usage, "inputTokens") + cached + written
        self.usage = Usage(sent, tokens(usage, "outputTokens"), cached, written)


def _is_hosted(use: Json) -> bool:
    """Whether Bedrock itself runs this call."""
    return use.get("type") == "server_tool_use"


def _joined(first: str, second: str) -> str:
    """Join two pieces of base64, the first of which may end in padding."""
    if not first.endswith("="):
        return first + second
    return first[:-4] + base64.b64encode(base64.b64decode(first[-4:]) + base64.b64decode(second)).decode()
