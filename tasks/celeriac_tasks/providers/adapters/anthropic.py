"""Anthropic's Messages API."""

import re
from dataclasses import replace
from typing import Any, ClassVar

from celeriac.attachments import Attachment
from celeriac.messages import Message, Usage
from celeriac_tasks.providers.adapters import claude, server_tools
from celeriac_tasks.providers.base import ModelReply, ModelRequest
from celeriac_tasks.providers.wire import media
from celeriac_tasks.providers.wire.block_adapter import BlockAdapter, offers_hosted_tools
from celeriac_tasks.providers.wire.block_reader import BlockReader, Stop
from celeriac_tasks.providers.wire.dialogue import (
    NO_OUTPUT,
    AnyPiece,
    CallPiece,
    HostedPiece,
    TextPiece,
)
from celeriac_tasks.providers.wire.jsonio import Json, loads, merge, without
from celeriac_tasks.providers.wire.reader import ReplyReader, tokens
from celeriac_tasks.providers.wire.reasoning import without_signed
from celeriac_tasks.providers.wire.schemas import object_schema

# Gateways that speak this API for other models let those models' own words through.
_STOPS: dict[str, Stop] = claude.STOPS | {
    "stop": "stop",
    "tool_calls": "stop",
    "length": "length",
    "content_filter": "refusal",
}
_CACHE = {"cache_control": {"type": "ephemeral"}}
_REFUSED_BLOCK = re.compile(
    r"srvtoolu_|server_tool_use|mcp_tool_use|\w_tool_result|encrypted_(content|index)"
)


class Anthropic(BlockAdapter):
    name = "anthropic"
    default_url = "https://api.anthropic.com"
    key_variables: ClassVar[tuple[str, ...]] = ("ANTHROPIC_API_KEY",)
    key_header = "x-api-key"
    serves_without_key = True
    fixed_headers: ClassVar[dict[str, str]] = {"anthropic-version": "2023-06-01"}
    attachment_limits = media.AttachmentLimits(image_size=media.MEGABYTE * 30 // 4)  # 10 MB in base64.

    def path(self, base: str) -> str:
        return "/messages" if base.endswith(("/v1", "/v1/messages")) else "/v1/messages"

    def prepare(self, request: ModelRequest) -> tuple[Json, ReplyReader]:
        request = self.fitted(request)
        system = [self.text_block(request.instructions)] if request.instructions.strip() else []
        tools: list[Json] = [
            {
                "name": tool.name,
                "description": tool.description,
                "input_schema": object_schema(tool.parameters),
            }
            for tool in request.tools
        ]
        head = (self.host, system, tools, self.options.get("system"), self.options.get("tools"))
        dialogue = self.dialogue(self, request, head, server_tools.left_out(request, self.name))
        turns = dialogue.turns
        last = turns[-1].blocks[-1]
        if turns[-1].role == "assistant" and last["type"] == "text":
            # A turn that is to go on may not end in a space.
            turns[-1].blocks[-1] = last | {"text": last["text"].rstrip()}
        if "cache_control" not in self.options:
            for blocks in (system or tools, *(turn.blocks for turn in claude.turns_to_cache(turns, request))):
                if blocks:
                    blocks[-1] = blocks[-1] | _CACHE
        body: Json = {
            "model": self.model.name,
            "max_tokens": claude.reply_limit(self.model, self.options),
            "messages": [{"role": turn.role, "content": turn.blocks} for turn in turns],
            "stream": self.streams,
        }
        if schema := self.answer_schema(request):
            body["output_config"] = {"format": {"type": "json_schema", "schema": schema}}
        container = server_tools.container_in_use(request, self.name)
        body = merge(body, {"system": system or None, "tools": tools or None, "container": container})
        body = merge(body, self.options)
        if not offers_hosted_tools(request):
            body = without(body, "tools", "tool_choice", "mcp_servers", "container")
        elif not body.get("tools"):
            body = without(body, "tools", "tool_choice")
        elif not request.allow_tools:
            body["tool_choice"] = {"type": "none"}
        if request.max_tokens is not None:
            body["max_tokens"] = request.max_tokens
        return claude.with_thinking_settled(body, turns, request), _MessagesReader(
            self.name, dialogue.fingerprint
        )

    def enforces_schema(self, request: ModelRequest) -> bool:
        config = self.options.get("output_config") or {}
        if "format" in config or "output_format" in self.options:
            return False
        # Another server may hold the whole reply to the schema, which leaves no way to call a tool.
        return claude.takes_schema(self.model.name) if "claude" in self.model.name else not request.tools

    def amend(self, request: ModelRequest, complaint: str) -> ModelRequest | None:
        if claude.REFUSED_THINKING.search(complaint):
            return without_signed(request, self.name)
        if _REFUSED_BLOCK.search(complaint):
            return server_tools.without_blocks(request, self.name)
        return super().amend(request, complaint)

    def text_block(self, text: str) -> Json:
        return {"type": "text", "text": text}

    def attachment_block(self, attachment: Attachment, number: int) -> Json:
        source = {"type": "base64", "media_type": attachment.media_type, "data": media.encoded(attachment)}
        if attachment.media_type != media.PDF:
            return {"type": "image", "source": source}
        return merge({"type": "document", "source": source}, {"title": attachment.name.strip()[:200] or None})

    def nests(self, result: Message) -> bool:
        return not result.is_error  # An error may hold only text.

    def result_block(self, result: Message, call: CallPiece, attachments: list[Json]) -> Json:
        content: str | list[Json] = result.text if result.text.strip() else NO_OUTPUT
        if attachments:
            content = [self.text_block(result.text), *attachments] if result.text.strip() else attachments
        return {
            "type": "tool_result",
            "tool_use_id": call.id,
            "content": content,
            "is_error": result.is_error,
        }

    def assistant_blocks(self, pieces: list[AnyPiece]) -> list[Json]:
        blocks = [self._block(piece) for piece in pieces]
        if any(isinstance(piece, HostedPiece) for piece in pieces):
            return blocks
        return [without(block, "citations") for block in blocks]  # What they cite may be gone.

    def _block(self, piece: AnyPiece) -> Json:
        if isinstance(piece, HostedPiece):
            return dict(piece.block)
        if isinstance(piece, TextPiece):
            return merge(self.text_block(piece.text), {"citations": piece.extra.get("citations")})
        if isinstance(piece, CallPiece):
            return {"type": "tool_use", "id": piece.id, "name": piece.name, "input": piece.call.arguments}
        if piece.redacted:
            return {"type": "redacted_thinking", "data": piece.redacted}
        return {"type": "thinking", "thinking": piece.text, "signature": piece.signature}


class _MessagesReader(BlockReader):
    keeps_order = True

    def __init__(self, provenance: str, fingerprint: str) -> None:
        super().__init__(provenance, fingerprint)
        self._counts = dict.fromkeys(
            ("input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens", "output_tokens"), 0
        )
        self._hosted: dict[int, Json] = {}
        self._hosted_input: dict[int, list[str]] = {}
        self._container = ""

    def read_body(self, body: Json) -> None:
        for index, block in enumerate(body["content"]):
            self._read_block(index, block)
        self._read_usage(body.get("usage"))
        self._read_stop(body, "end_turn")

    def read_event(self, name: str, event: Json) -> None:
        match event.get("type", name):
            case "message_start":
                self._read_usage(event["message"].get("usage"))
                self._read_container(event["message"])
            case "content_block_start" if (block := event["content_block"])["type"] == "tool_use":
                self.start_call(event["index"], block.get("id"), block["name"], block.get("input"))
            case "content_block_start":
                self._read_block(event["index"], event["content_block"])
            case "content_block_delta":
                self._read_delta(event["index"], event["delta"])
            case "message_delta":
                self._read_usage(event.get("usage"))
                self._read_stop(event["delta"])
            case "message_stop":
                self.ended = True

    def _read_block(self, index: int, block: Json) -> None:
        match block["type"]:
            case "text":
                self.write(index, "text", block.get("text"))
                for citation in block.get("citations") or ():
                    self._cite(index, citation)
            case "thinking":
                self.write_reasoning(index, block.get("thinking"), block.get("signature"))
            case "redacted_thinking":
                self.write_reasoning(index, redacted=block["data"])
            case "tool_use":
                self.write_call(index, block.get("id"), block["name"], block.get("input") or None)
            case str():
                self._hosted[index] = block
                self.keep_block(index, block)

    def _read_delta(self, index: int, delta: Json) -> None:
        match delta["type"]:
            case "text_delta":
                self.write(index, "text", delta["text"])
            case "thinking_delta" | "signature_delta":
                self.write_reasoning(index, delta.get("thinking"), delta.get("signature"))
            case "citations_delta":
                self._cite(index, delta["citation"])
            case "input_json_delta" if index in self._hosted:
                if text := self.kept(delta["partial_json"]):
                    self._hosted_input.setdefault(index, []).append(text)
            case "input_json_delta":
                self.continue_call(index, delta["partial_json"])
            case "compaction_delta":
                self._hosted[index].update(self.storable(without(delta, "type")))

    def _cite(self, index: int, citation: Json) -> None:
        # Other citations point at documents by their place in the request, which changes.
        if "encrypted_index" in citation:
            self.write(index, "text").extra.setdefault("citations", []).append(self.storable(citation))

    def _read_container(self, fields: Json) -> None:
        self._container = self.kept((fields.get("container") or {}).get("id")) or self._container

    def _read_stop(self, fields: Json, usual: str | None = None) -> None:
        self._read_container(fields)
        if reason := fields.get("stop_reason") or usual:
            self.stop(reason, _STOPS)
        if self.finish != "length":  # Else an input may be cut short.
            for index, pieces in self._hosted_input.items():
                self._hosted[index]["input"] = self.storable(loads("".join(pieces)))
        if isinstance(details := fields.get("stop_details"), dict):
            stated = (self.kept(details.get(key)) for key in ("category", "explanation"))
            self.refusal = ": ".join(filter(None, stated))

    def reply(self) -> ModelReply:
        reply = super().reply()
        if not self._container:
            return reply
        extra = (reply.message.extra or {}) | {server_tools.CONTAINER: [self.provenance, self._container]}
        return replace(reply, message=replace(reply.message, extra=extra))

    def _read_usage(self, usage: Any) -> None:
        self._counts = {key: tokens(usage, key) or known for key, known in self._counts.items()}
        fresh, cached, written, output = self._counts.values()
        thinking = tokens(usage, "output_tokens_details", "thinking_tokens") or self.usage.reasoning_tokens
        self.usage = Usage(fresh + cached + written, output, cached, written, thinking)
