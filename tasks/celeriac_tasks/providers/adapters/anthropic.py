"""Anthropic's Messages API."""

from typing import Any, ClassVar

from celeriac.messages import Message, Usage
from celeriac_tasks.providers.adapters import claude
from celeriac_tasks.providers.base import Finish, ModelRequest, ProviderError
from celeriac_tasks.providers.wire.adapter import HttpAdapter
from celeriac_tasks.providers.wire.dialogue import NO_OUTPUT, CallPiece, Dialogue, Piece, TextPiece
from celeriac_tasks.providers.wire.jsonio import Json, merge, without
from celeriac_tasks.providers.wire.reader import ReplyReader, tokens
from celeriac_tasks.providers.wire.reasoning import without_signed
from celeriac_tasks.providers.wire.schemas import object_schema

_FINISHES: dict[str, Finish] = {"max_tokens": "length", "pause_turn": "length", "refusal": "refusal"}
_CACHE = {"cache_control": {"type": "ephemeral"}}


class Anthropic(HttpAdapter):
    name = "anthropic"
    default_url = "https://api.anthropic.com"
    key_variables = ("ANTHROPIC_API_KEY",)
    key_header = "x-api-key"
    serves_without_key = True
    fixed_headers: ClassVar[dict[str, str]] = {"anthropic-version": "2023-06-01"}

    def path(self, base: str) -> str:
        return "/messages" if base.endswith(("/v1", "/v1/messages")) else "/v1/messages"

    def prepare(self, request: ModelRequest) -> tuple[Json, ReplyReader]:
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
        builder = Dialogue(self, self.name, head=head)
        turns = builder.build(request)
        if "cache_control" not in self.options:
            for blocks in (system or tools, *(turn.blocks for turn in claude.turns_to_cache(turns, request))):
                if blocks:
                    blocks[-1] = blocks[-1] | _CACHE
        body = {
            "model": self.model.name,
            "max_tokens": claude.reply_limit(self.model, self.options),
            "messages": [{"role": turn.role, "content": turn.blocks} for turn in turns],
            "stream": self.streams,
        }
        body = merge(merge(body, {"system": system or None, "tools": tools or None}), self.options)
        if not tools:
            body = without(body, "tools", "tool_choice")
        elif not request.allow_tools:
            body["tool_choice"] = {"type": "none"}
        if request.max_tokens is not None:
            body["max_tokens"] = request.max_tokens
        return claude.with_thinking_settled(body, turns, request), _MessagesReader(
            self.name, builder.fingerprint
        )

    def amend(self, request: ModelRequest, complaint: str) -> ModelRequest | None:
        return without_signed(request, self.name) if claude.REFUSED_THINKING.search(complaint) else None

    def text_block(self, text: str) -> Json:
        return {"type": "text", "text": text}

    def result_block(self, result: Message, call: CallPiece) -> Json:
        text = result.text if result.text.strip() else NO_OUTPUT
        return {"type": "tool_result", "tool_use_id": call.id, "content": text, "is_error": result.is_error}

    def assistant_blocks(self, pieces: list[Piece]) -> list[Json]:
        return [self._block(piece) for piece in pieces]

    def _block(self, piece: Piece) -> Json:
        if isinstance(piece, TextPiece):
            return self.text_block(piece.text)
        if isinstance(piece, CallPiece):
            return {"type": "tool_use", "id": piece.id, "name": piece.name, "input": piece.call.arguments}
        if piece.redacted:
            return {"type": "redacted_thinking", "data": piece.redacted}
        return {"type": "thinking", "thinking": piece.text, "signature": piece.signature}


class _MessagesReader(ReplyReader):
    keeps_order = True

    def __init__(self, provenance: str, fingerprint: str) -> None:
        super().__init__(provenance, fingerprint)
        self._counts = dict.fromkeys(
            ("input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens", "output_tokens"), 0
        )

    def read_body(self, body: Json) -> None:
        for index, block in enumerate(body["content"]):
            self._read_block(index, block)
        self._read_usage(body.get("usage"))
        self._read_stop(body.get("stop_reason") or "end_turn")

    def read_event(self, name: str, event: Json) -> None:
        match event.get("type", name):
            case "message_start":
                self._read_usage(event["message"].get("usage"))
            case "content_block_start":
                self._read_block(event["index"], event["content_block"])
            case "content_block_delta":
                self._read_delta(event["index"], event["delta"])
            case "message_delta":
                self._read_usage(event.get("usage"))
                self._read_stop(event["delta"].get("stop_reason"))
            case "message_stop":
                self.ended = True

    def _read_block(self, index: int, block: Json) -> None:
        match block["type"]:
            case "text":
                self.write(index, "text", block.get("text"))
            case "thinking":
                self.write_reasoning(index, block.get("thinking"), block.get("signature"))
            case "redacted_thinking":
                self.write_reasoning(index, redacted=block["data"])
            case "tool_use":
                self.write_call(index, block.get("id"), block["name"], block.get("input") or None)

    def _read_delta(self, index: int, delta: Json) -> None:
        match delta["type"]:
            case "text_delta":
                self.write(index, "text", delta["text"])
            case "thinking_delta" | "signature_delta":
                self.write_reasoning(index, delta.get("thinking"), delta.get("signature"))
            case "input_json_delta" if ("call", index) in self.parts:  # Not a server tool's input.
                self.write(index, "call", delta["partial_json"])

    def _read_stop(self, reason: str | None) -> None:
        if reason == "model_context_window_exceeded":
            raise ProviderError("overflow", "the reply ran into the end of the context window")
        if reason:
            self.finish = _FINISHES.get(reason, "stop")

    def _read_usage(self, usage: Any) -> None:
        self._counts = {key: tokens(usage, key) or known for key, known in self._counts.items()}
        fresh, cached, written, output = self._counts.values()
        thinking = tokens(usage, "output_tokens_details", "thinking_tokens") or self.usage.reasoning_tokens
        self.usage = Usage(fresh + cached + written, output, cached, written, thinking)
