"""OpenAI Chat Completions, and any server that speaks it."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from typing import ClassVar, Literal

from celeriac.attachments import Attachment
from celeriac.config.models import ModelConfig
from celeriac.messages import Message, Reasoning, ToolCall
from celeriac_tasks.providers.adapters.chat_reasoning import TAGS, field_of, put_back, without_fields
from celeriac_tasks.providers.adapters.chat_reply import ChatReader
from celeriac_tasks.providers.adapters.chat_roles import alternating
from celeriac_tasks.providers.adapters.openai_base import PDF, Addition, OpenAIAdapter, data_url, pdf_name
from celeriac_tasks.providers.base import ModelReply, ModelRequest, OnText
from celeriac_tasks.providers.plain_text import as_plain_text
from celeriac_tasks.providers.wire.calls import BRIDGE, UNSIGNED_CALL, WireIds, wire_name
from celeriac_tasks.providers.wire.dialogue import GO_ON, PAUSED
from celeriac_tasks.providers.wire.growing import Conversions
from celeriac_tasks.providers.wire.jsonio import Json, dumps, merge, without
from celeriac_tasks.providers.wire.reader import ReplyReader
from celeriac_tasks.providers.wire.reasoning import Accepts, Carrier, without_signed
from celeriac_tasks.providers.wire.schemas import object_schema

_LIMIT_KEYS = ("max_completion_tokens", "max_tokens")
_NO_SYSTEM_ROLE = re.compile(
    r"system message must be at the beginning|does not support 'system'|system role (is )?not supported", re.I
)
_MUST_ALTERNATE = re.compile(
    r"(must|should|to) alternate|alternating|(successive|consecutive) (user|assistant|messages)"
    r"|only user and assistant roles|(start|begin) with a user|first message must (be|use)",
    re.I,
)
_WANTS_REASONING = re.compile(
    r"reasoning_content.{0,80}(missing|required|passed back)|(missing|requires).{0,40}reasoning_content", re.I
)
_STALE_SIGNATURE = re.compile(r"(invalid|corrupted).{0,20}signature|encrypted.content", re.I)


class OpenAIChat(OpenAIAdapter):
    name = "openai"
    accepts: ClassVar[Accepts] = "never"
    valid_id = re.compile(r"[!-~]{1,40}")
    # Where servers differ. A preset sets these, and `amend` learns them from an unknown server.
    limit_key = "max_tokens"
    asks_for_usage = True
    first_system_role = "system"
    later_system_role = "system"
    bridged = False
    """Whether an assistant message must stand between tool results and user text."""
    alternates = False
    """Whether user and assistant must take turns."""
    has_tool_role = True
    returns_reasoning = True
    """Whether the model's own reasoning goes back, once the history has a call."""
    demands_reasoning: Literal["never", "after-call", "always"] = "never"
    """When every assistant message must have `reasoning_content`."""
    blank_reasoning = " "
    """Stands in where there is none. Kimi takes an empty one for a missing one."""
    starts_in_thought = False
    """Whether the chat template opens the think tag, so that a reply only closes it."""

    def __init__(self, model: ModelConfig) -> None:
        super().__init__(model)
        self._conversions: Conversions[tuple[list[Json], WireIds]] = Conversions()
        name = model.name.lower().rpartition("/")[2]
        # OpenAI's reasoning models refuse max_tokens, and many other servers ignore its successor.
        if self.name == "openai" and (self.needs_key() or re.match(r"o\d|gpt-[5-9]", name)):
            self.limit_key = "max_completion_tokens"
        if name.startswith(("o1-mini", "o1-preview")):
            self.first_system_role = self.later_system_role = "user"
        self._wants_think_tags = "minimax" in name  # Other templates strip them from the history.
        self._signs_calls = self.name == "openai" and name.startswith("gemini")
        if self._signs_calls:  # Gemini would move it to the front, where it no longer follows the results.
            self.later_system_role = "user"

    def path(self, base: str) -> str:
        return "/chat/completions"

    def prepare(self, request: ModelRequest) -> tuple[Json, ReplyReader]:
        body: Json = {"model": self.model.name, "messages": self.messages(request), "stream": self.streams}
        if self.streams and self.asks_for_usage:
            body["stream_options"] = {"include_usage": True}
        if request.tools:
            body["tools"] = [
                {
                    "type": "function",
                    "function": {
                        "name": tool.name,
                        "description": tool.description,
                        "parameters": object_schema(tool.parameters),
                    },
                }
                for tool in request.tools
            ]
        if answer_format := self.answer_format(request):
            body["response_format"] = {"type": "json_schema", "json_schema": answer_format}
        body = self.with_tool_rules(merge(body, self.options), request)
        if request.max_tokens is not None:
            key = next((key for key in _LIMIT_KEYS if key in body), self.limit_key)
            body = without(body, *_LIMIT_KEYS) | {key: request.max_tokens}
        return body, ChatReader(self.name, self.model, self.starts_in_thought)

    def has_own_format(self) -> bool:
        return "response_format" in self.options

    def read(
        self, chunks: Iterator[bytes], content_type: str, reader: ReplyReader, on_text: OnText
    ) -> ModelReply:
        reply = super().read(chunks, content_type, reader, on_text)
        self.starts_in_thought = isinstance(reader, ChatReader) and reader.started_in_thought
        return reply

    def additions(self, request: ModelRequest) -> list[Addition]:
        additions = super().additions(request)
        carrier = Carrier(request, self.name, self.accepts)
        blocks = (block for message in request.messages for block in message.reasoning)
        if any(self._goes_back(block, carrier) for block in blocks):
            additions.append(Addition("reasoning", without_fields, self._keep_reasoning_back))
        return additions

    def _keep_reasoning_back(self) -> None:
        self.returns_reasoning = False

    def amend(self, request: ModelRequest, complaint: str) -> ModelRequest | None:
        """A model's name does not tell what its server or chat template takes, so we learn it."""
        if _NO_SYSTEM_ROLE.search(complaint):
            self.later_system_role = "user"
            if "beginning" not in complaint:
                self.first_system_role = "user"
        elif re.search(r"Unexpected role '(user|system)' after role", complaint):
            self.later_system_role, self.bridged = "user", True
        elif _MUST_ALTERNATE.search(complaint):
            self.later_system_role, self.alternates = "user", True
        elif _WANTS_REASONING.search(complaint):
            self.returns_reasoning, self.demands_reasoning = True, "always"
        elif _STALE_SIGNATURE.search(complaint):
            return without_signed(request, self.name)
        elif "stream_options" in complaint and "stream_options" not in self.options:
            self.asks_for_usage = False
        elif re.search(r"use 'max_completion_tokens'", complaint, re.I) and "max_tokens" not in self.options:
            self.limit_key = "max_completion_tokens"
        elif re.search(r"unrecognized request argument.*max_completion_tokens", complaint, re.I):
            self.limit_key = "max_tokens"
        else:
            return None
        return request

    def amend_further(self, request: ModelRequest, complaint: str) -> ModelRequest | None:
        """The strictest templates count a tool result as a turn, and some the instructions too."""
        if not _MUST_ALTERNATE.search(complaint):
            return None
        if self.has_tool_role and any(message.tool_calls for message in request.messages):
            self.has_tool_role = False
        elif self.first_system_role != "user":
            self.first_system_role = "user"
        else:
            return None
        return request

    def messages(self, request: ModelRequest) -> list[Json]:
        """The instructions and the history, as the server's chat template takes them."""
        was_paused = request.messages and PAUSED in (request.messages[-1].extra or {})
        if not self.has_tool_role:
            request = replace(request, messages=_without_calls(request))
        wire = self._history(request)
        if was_paused:  # By another provider. Some servers refuse a history that the assistant ends.
            wire = [*wire, {"role": "user", "content": GO_ON}]
        return alternating(wire) if self.alternates else wire

    def _history(self, request: ModelRequest) -> list[Json]:
        """A history that has only grown since its last request is converted from where that ended."""
        carrier = Carrier(request, self.name, self.accepts)
        # All that the conversion depends on, beside the messages.
        form = (
            request.instructions,
            request.preserve_reasoning_as_text,
            request.reasoning_text_chars,
            self.returns_reasoning,
            self.demands_reasoning,
            carrier.history_has_call,
            self.first_system_role,
            self.later_system_role,
            self.bridged,
        )

        def start() -> tuple[list[Json], WireIds]:
            first = [{"role": self.first_system_role, "content": request.instructions}]
            return first if request.instructions else [], WireIds(self.valid_id)

        with self._conversions.resumed(request.messages, form, start) as ((wire, ids), added):
            self._convert(added, wire, ids, carrier)
            return list(wire)

    def _convert(self, messages: list[Message], wire: list[Json], ids: WireIds, carrier: Carrier) -> None:
        for are_results, run in groupby(messages, lambda message: message.role == "tool"):
            if are_results:
                self._add_results(list(run), wire, ids)
                continue
            for message in run:
                if message.role != "assistant":
                    role = "user" if message.role == "user" else self.later_system_role
                    self._add(role, _content(message.text, message.attachments), wire)
                elif entry := self._assistant(message, ids, carrier):
                    wire.append(entry)

    def _add_results(self, results: list[Message], wire: list[Json], ids: WireIds) -> None:
        """A result can hold only text, so a batch's attachments follow it in a user message."""
        parts: list[Json] = []
        for result in results:
            call_id, text = ids.of_result(result), result.text
            if result.attachments:
                text = text or "(The attachments follow.)"
                parts += _parts(f"Attached to the result of {result.name} ({call_id}):", result.attachments)
            wire.append({"role": "tool", "tool_call_id": call_id, "content": text})
        if parts:
            self._add("user", parts, wire)

    def _add(self, role: str, content: str | list[Json], wire: list[Json]) -> None:
        if self.bridged and wire and wire[-1]["role"] == "tool":
            wire.append({"role": "assistant", "content": BRIDGE})
        wire.append({"role": role, "content": content})

    def _assistant(self, message: Message, ids: WireIds, carrier: Carrier) -> Json | None:
        returned = [block for block in message.reasoning if self._goes_back(block, carrier)]
        others = tuple(block for block in message.reasoning if block not in returned)
        preface = carrier.carry(replace(message, reasoning=others))[1] if others else ""
        text = preface + message.text
        if not text or text.isspace():
            if not message.tool_calls:
                return None
            text = ""
        entry: Json = {"role": "assistant", "content": text or None}
        if message.tool_calls:
            entry["tool_calls"] = calls = []
            for call in message.tool_calls:
                function = {"name": wire_name(call.name), "arguments": dumps(call.arguments).decode()}
                calls.append({"id": ids.of_call(call), "type": "function", "function": function})
            if self._signs_calls or message.tool_calls[0].extra:
                self._sign(message.tool_calls, calls)
        put_back(entry, returned, self.model.name)
        after_call = self.demands_reasoning == "after-call" and carrier.history_has_call
        if after_call or self.demands_reasoning == "always":
            own = "".join(block.text for block in message.reasoning if block.provenance == self.name)
            entry["reasoning_content"] = own or self.blank_reasoning
        return entry

    def _goes_back(self, block: Reasoning, carrier: Carrier) -> bool:
        if not (self.returns_reasoning and block.provenance == self.name and carrier.history_has_call):
            return False
        field = field_of(block, self.model.name)
        return self._wants_think_tags if field == TAGS else field is not None

    def _sign(self, calls: tuple[ToolCall, ...], entries: list[Json]) -> None:
        """Gemini's compatible endpoint wants a signature on the first call of each batch."""
        for position, (call, entry) in enumerate(zip(calls, entries, strict=True)):
            extra = call.extra or {}
            signature = extra.get("thought_signature") if extra.get("model") == self.model.name else None
            if signature or (self._signs_calls and position == 0):
                entry["extra_content"] = {"google": {"thought_signature": signature or UNSIGNED_CALL}}


def _without_calls(request: ModelRequest) -> list[Message]:
    pairs = zip(as_plain_text(request.messages), request.messages, strict=True)
    return [replace(plain, attachments=original.attachments) for plain, original in pairs]


def _content(text: str, attachments: tuple[Attachment, ...]) -> str | list[Json]:
    return _parts(text, attachments) if attachments else text


def _parts(text: str, attachments: tuple[Attachment, ...]) -> list[Json]:
    parts: list[Json] = [{"type": "text", "text": text}] if text.strip() else []
    for attachment in attachments:
        if attachment.media_type == PDF:
            file = {"filename": pdf_name(attachment), "file_data": data_url(attachment)}
            parts.append({"type": "file", "file": file})
        else:
            parts.append({"type": "image_url", "image_url": {"url": data_url(attachment)}})
    return parts
