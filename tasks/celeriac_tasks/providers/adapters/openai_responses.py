"""OpenAI's Responses API, used without storing anything on OpenAI's side."""

import re
from collections.abc import Hashable
from typing import Any

from celeriac.config.models import ModelConfig
from celeriac.messages import Message, Reasoning, Usage
from celeriac_tasks.providers.adapters.openai_base import PDF, OpenAIAdapter, data_url, pdf_name
from celeriac_tasks.providers.base import ModelRequest, ProviderError
from celeriac_tasks.providers.wire.calls import WORD_ID, WireIds
from celeriac_tasks.providers.wire.dialogue import CallPiece, Piece, TextPiece, fits, pieces_of, stored_layout
from celeriac_tasks.providers.wire.failures import rejection
from celeriac_tasks.providers.wire.growing import Conversions
from celeriac_tasks.providers.wire.jsonio import Json, dumps, merge
from celeriac_tasks.providers.wire.reader import Kind, Part, ReplyReader, tokens
from celeriac_tasks.providers.wire.reasoning import Carrier, without_signed
from celeriac_tasks.providers.wire.schemas import object_schema

_BREAK = "\n\n"
_SMALLEST_LIMIT = 16
_CUT_OFF = ("max_output_tokens", "max_tokens", "length")
_KINDS: dict[str, Kind] = {"message": "text", "reasoning": "reasoning", "function_call": "call"}


class OpenAIResponses(OpenAIAdapter):
    name = "openai-responses"
    history_field = "input"

    def __init__(self, model: ModelConfig) -> None:
        super().__init__(model)
        self._conversions: Conversions[tuple[list[Json], WireIds]] = Conversions()
        self._reasons = not re.match(r"gpt-[34]|chatgpt", model.name)
        for key in ("max_tokens", "max_completion_tokens"):
            if key in self.options:
                self.options.setdefault("max_output_tokens", self.options.pop(key))

    def base_url(self) -> str:
        return re.sub(r"/chat/completions/?(?=\?|$)", "", super().base_url())

    def model_name(self) -> str:
        """What the request calls the model."""
        return self.model.name

    def has_own_format(self) -> bool:
        text = self.options.get("text", {})
        return not isinstance(text, dict) or "format" in text

    def path(self, base: str) -> str:
        return "/responses"

    def prepare(self, request: ModelRequest) -> tuple[Json, ReplyReader]:
        body: Json = {
            "model": self.model_name(),
            "input": self._input(request),
            "stream": self.streams,
            "store": False,
        }
        if request.instructions:
            body["instructions"] = request.instructions
        if self._reasons:
            body["include"] = ["reasoning.encrypted_content"]
        body["tools"] = [
            {
                "type": "function",
                "name": tool.name,
                "description": tool.description,
                "parameters": object_schema(tool.parameters),
                "strict": False,  # The default here would make every optional argument required.
            }
            for tool in request.tools
        ]
        answer_format = self.answer_format(request)
        if answer_format or self.options.get("text"):
            body["text"] = {"format": {"type": "json_schema", **answer_format}} if answer_format else {}
        body = self.with_tool_rules(merge(body, self.options), request)
        if request.max_tokens is not None:
            body["max_output_tokens"] = max(request.max_tokens, _SMALLEST_LIMIT)
        # Only the service that encrypted a block can read it.
        return body, _ResponseReader(self.name, self.host, tokens(body, "max_output_tokens"))

    def amend(self, request: ModelRequest, complaint: str) -> ModelRequest | None:
        if re.search(r"encrypted content is not supported", complaint, re.I):
            self._reasons = False
            return request
        refused = re.search(r"encrypted.content|of type 'reasoning'|'reasoning' item", complaint, re.I)
        return without_signed(request, self.name) if refused else None

    def _input(self, request: ModelRequest) -> list[Json]:
        carrier = Carrier(request, self.name, "own-issued")
        form = (request.preserve_reasoning_as_text, request.reasoning_text_chars, self._reasons)
        resumed = self._conversions.resumed(request.messages, form, lambda: ([], WireIds(WORD_ID)))
        with resumed as ((items, ids), added):
            for message in added:
                items += self._items(message, ids, carrier)
            return list(items)

    def _items(self, message: Message, ids: WireIds, carrier: Carrier) -> list[Json]:
        if message.role == "assistant":
            return self._assistant_items(message, ids, carrier)
        if message.role == "tool":
            call_id = ids.of_result(message)
            return [{"type": "function_call_output", "call_id": call_id, "output": _content(message)}]
        return [{"role": message.role, "content": _content(message)}]

    def _assistant_items(self, message: Message, ids: WireIds, carrier: Carrier) -> list[Json]:
        layout = stored_layout(message, self.name)
        # A reasoning item is refused without the very item that followed it, and the other way round.
        usable = self._reasons and (layout is None or fits(layout, message))

        def is_stale(block: Reasoning) -> bool:
            return not usable or (block.extra or {}).get("prefix", self.host) != self.host

        native, preface = carrier.carry(message, is_stale)
        pieces = pieces_of(message, native, preface, ids, self.name)
        while pieces and isinstance(pieces[-1], Reasoning):
            pieces.pop()
        return [_item(piece, with_id=bool(native)) for piece in pieces]


def _content(message: Message) -> str | list[Json]:
    if not message.attachments:
        return message.text
    parts: list[Json] = [{"type": "input_text", "text": message.text}] if message.text.strip() else []
    for attachment in message.attachments:
        url = data_url(attachment)
        if attachment.media_type == PDF:
            parts.append({"type": "input_file", "filename": pdf_name(attachment), "file_data": url})
        else:
            parts.append({"type": "input_image", "image_url": url, "detail": "auto"})
    return parts


def _item(piece: Piece, with_id: bool) -> Json:
    if isinstance(piece, CallPiece):
        arguments = dumps(piece.call.arguments).decode()
        item: Json = {
            "type": "function_call",
            "call_id": piece.id,
            "name": piece.name,
            "arguments": arguments,
        }
        return merge(item, {"id": (piece.call.extra or {}).get("id") if with_id else None})
    if isinstance(piece, TextPiece):
        text = piece.text.removeprefix(_BREAK)
        item = {"type": "message", "role": "assistant", "content": text}
        if with_id and "id" in piece.extra:
            content = [{"type": "output_text", "text": text, "annotations": []}]
            item |= {"id": piece.extra["id"], "status": "completed", "content": content}
        return merge(item, {"phase": piece.extra.get("phase")})
    extra, summary, start = piece.extra or {}, [], 0
    for length in extra.get("summary", [len(piece.text)] if piece.text else []):
        summary.append({"type": "summary_text", "text": piece.text[start : start + length]})
        start += length + len(_BREAK)
    item = {"type": "reasoning", "summary": summary, "encrypted_content": piece.signature or piece.redacted}
    return merge(item, {"id": extra.get("id")})


class _ResponseReader(ReplyReader):
    keeps_order = True

    def __init__(self, provenance: str, fingerprint: str, limit: int) -> None:
        super().__init__(provenance, fingerprint)
        self._limit = limit
        self._refused = False
        self._has_text = False
        self._call_keys: dict[tuple[str, str], Hashable] = {}
        self._streamed: set[Kind] = set()
        """Kinds of item that came in events, and so are not read again from the final response."""

    def read_body(self, body: Json) -> None:
        status = body.get("status") or "completed"
        if body.get("error"):
            raise rejection(body["error"])
        if status not in ("completed", "complete", "incomplete"):
            raise ProviderError("transient", f"the response ended with the status {status}")
        for index, item in enumerate(body["output"] if not self.parts else body.get("output") or ()):
            if _KINDS.get(item["type"]) not in self._streamed:
                self._read_item(index, item)
        self._read_usage(body.get("usage"))
        reason = (body.get("incomplete_details") or {}).get("reason")
        filtered = reason == "content_filter"
        if status == "incomplete" and reason and not filtered and reason not in _CUT_OFF:
            raise ProviderError("transient", f"the response is incomplete ({reason[:100]})", source="reply")
        # llama.cpp calls a reply completed even when the limit ended it.
        cut = status == "incomplete" or 0 < self._limit == self.usage.output_tokens
        self.finish = "refusal" if filtered or self._refused else "length" if cut else "stop"

    def read_event(self, name: str, event: Json) -> None:
        item = event.get("item") or {}
        key = event.get("output_index", event.get("item_id") or item.get("id"))
        match event.get("type", name):
            case "response.output_item.added" if item["type"] in _KINDS:
                self.write(key, _KINDS[item["type"]])  # Items can finish in another order than they began.
            case "response.output_text.delta" | "response.refusal.delta":
                self._write_text(key, event["delta"])
                self._streamed.add("text")
            case "response.output_item.done" if item["type"] in _KINDS:
                self._read_item(key, item)
                self._streamed.add(_KINDS[item["type"]])
            case "response.completed" | "response.incomplete" | "response.failed" as ending:
                self.read_body({"status": ending.removeprefix("response.")} | event["response"])
                self.ended = True
            case "error":
                raise rejection(event)

    def _write_text(self, key: Hashable, text: str) -> None:
        if text:
            follows_another = self._has_text and not self.write(key, "text").data
            self.write(key, "text", _BREAK + text if follows_another else text)
            self._has_text = True

    def _read_item(self, key: Hashable, item: Json) -> None:
        content = item.get("content") or ()
        if item["type"] == "message":
            self._refused |= any(piece["type"] == "refusal" for piece in content)
            part = self.write(key, "text")
            if not part.data:
                self._write_text(
                    key, "".join(piece.get("text") or piece.get("refusal", "") for piece in content)
                )
        elif item["type"] == "function_call":
            part = self._read_call(key, item)
        elif item["type"] == "reasoning":
            summary = [piece["text"] for piece in item.get("summary") or ()]
            text = _BREAK.join(summary or [piece["text"] for piece in content])
            part = self.write_reasoning(key, text, item.get("encrypted_content"))
            part.extra["summary"] = [len(piece) for piece in summary]
        else:
            return
        self.annotate(part, item, "id", "phase")

    def _read_call(self, key: Hashable, item: Json) -> Part:
        """An item that comes again, at its own index or at another, replaces itself."""
        if item.get("id") and item.get("call_id"):
            first = self._call_keys.setdefault((item["id"], item["call_id"]), key)
            if first != key and self.write(first, "call").text in (item.get("arguments"), "", "{}"):
                self.parts.pop(("call", key), None)
                key = first
        if key is not None:
            self.write(key, "call").data.clear()
        return self.write_call(key, item.get("call_id"), item["name"], item.get("arguments"))

    def _read_usage(self, usage: Any) -> None:
        self.usage = Usage(
            tokens(usage, "input_tokens"),
            tokens(usage, "output_tokens"),
            tokens(usage, "input_tokens_details", "cached_tokens"),
            tokens(usage, "input_tokens_details", "cache_write_tokens"),
            tokens(usage, "output_tokens_details", "reasoning_tokens"),
        )
