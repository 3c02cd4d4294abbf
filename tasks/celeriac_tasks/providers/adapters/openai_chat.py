"""OpenAI Chat Completions, and any server that speaks it."""

import re
from typing import ClassVar, NamedTuple

from celeriac._support.recent import Recent
from celeriac.config.models import ModelConfig
from celeriac.messages import Message, Reasoning, ToolCall
from celeriac_tasks.providers.adapters.chat_reply import ChatReader
from celeriac_tasks.providers.base import ModelRequest
from celeriac_tasks.providers.wire.adapter import HttpAdapter
from celeriac_tasks.providers.wire.calls import BRIDGE, UNSIGNED_CALL, WireIds, wire_name
from celeriac_tasks.providers.wire.jsonio import Json, dumps, merge, without
from celeriac_tasks.providers.wire.reader import ReplyReader
from celeriac_tasks.providers.wire.reasoning import Accepts, Carrier
from celeriac_tasks.providers.wire.schemas import object_schema

_LIMIT_KEYS = ("max_completion_tokens", "max_tokens")
_NO_SYSTEM_ROLE = re.compile(
    r"system message must be at the beginning|does not support 'system'|system role (is )?not supported", re.I
)
_WORTH_KEEPING = 16
_BYTES_PER_MESSAGE = 1000


class _Converted(NamedTuple):
    form: tuple[object, ...]
    messages: list[Message]
    wire: list[Json]
    ids: WireIds
    size: int


class OpenAIChat(HttpAdapter):
    name = "openai"
    default_url = "https://api.openai.com/v1"
    key_variables: ClassVar[tuple[str, ...]] = ("OPENAI_API_KEY",)
    serves_without_key = True
    accepts: ClassVar[Accepts] = "never"
    valid_id = re.compile(r"[!-~]{1,40}")
    # Where servers differ. A preset sets these, and `amend` learns them from an unknown server.
    limit_key = "max_tokens"
    asks_for_usage = True
    first_system_role = "system"
    later_system_role = "system"
    bridged = False

    def __init__(self, model: ModelConfig) -> None:
        super().__init__(model)
        self._converted: Recent[_Converted] = Recent(max_size=8 * 2**20, max_entries=256)
        name = model.name.lower().rpartition("/")[2]
        # OpenAI's reasoning models refuse max_tokens, and many other servers ignore its successor.
        if self.name == "openai" and (self.needs_key() or re.match(r"o\d|gpt-[5-9]", name)):
            self.limit_key = "max_completion_tokens"
        if name.startswith(("o1-mini", "o1-preview")):
            self.first_system_role = self.later_system_role = "user"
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
        body = merge(body, self.options)
        if not request.tools:
            body = without(body, "tools", "tool_choice", "parallel_tool_calls")
        elif not request.allow_tools:
            body["tool_choice"] = "none"
        if request.max_tokens is not None:
            key = next((key for key in _LIMIT_KEYS if key in body), self.limit_key)
            body = without(body, *_LIMIT_KEYS) | {key: request.max_tokens}
        return body, ChatReader(self.name, self.model)

    def amend(self, request: ModelRequest, complaint: str) -> ModelRequest | None:
        """A model's name does not tell what its server or chat template takes, so we learn it."""
        if _NO_SYSTEM_ROLE.search(complaint):
            self.later_system_role = "user"
            if "beginning" not in complaint:
                self.first_system_role = "user"
        elif re.search(r"Unexpected role '(user|system)' after role", complaint):
            self.later_system_role, self.bridged = "user", True
        elif "stream_options" in complaint and "stream_options" not in self.options:
            self.asks_for_usage = False
        elif re.search(r"use 'max_completion_tokens'", complaint, re.I) and "max_tokens" not in self.options:
            self.limit_key = "max_completion_tokens"
        elif re.search(r"unrecognized request argument.*max_completion_tokens", complaint, re.I):
            self.limit_key = "max_tokens"
        else:
            return None
        return request

    def messages(self, request: ModelRequest) -> list[Json]:
        """A history that has only grown since its last request is converted from where that ended."""
        messages, carrier = list(request.messages), Carrier(request, self.name, self.accepts)
        # All that the conversion depends on, beside the messages.
        form = (
            request.instructions,
            request.preserve_reasoning_as_text,
            request.reasoning_text_chars,
            self.wants_reasoning_field(carrier),
            carrier.history_has_call,
            self.first_system_role,
            self.later_system_role,
            self.bridged,
        )
        key = id(messages[0]) if messages else 0
        done = self._converted.pop(key)
        if not (done and done.form == form and messages[: len(done.messages)] == done.messages):
            first = [{"role": self.first_system_role, "content": request.instructions}]
            done = _Converted(form, [], first if request.instructions else [], WireIds(self.valid_id), 0)
        wire, added = list(done.wire), messages[len(done.messages) :]
        self._convert(added, wire, done.ids, carrier)
        if len(messages) >= _WORTH_KEEPING:
            size = done.size + sum(len(message.text) + _BYTES_PER_MESSAGE for message in added)
            self._converted.put(key, _Converted(form, messages, wire, done.ids, size), size)
        return wire

    def _convert(self, messages: list[Message], wire: list[Json], ids: WireIds, carrier: Carrier) -> None:
        for message in messages:
            role = message.role
            if role == "tool":
                wire.append({"role": role, "tool_call_id": ids.of_result(message), "content": message.text})
            elif role != "assistant":
                if self.bridged and wire and wire[-1]["role"] == "tool":
                    wire.append({"role": "assistant", "content": BRIDGE})
                wire.append(
                    {"role": role if role == "user" else self.later_system_role, "content": message.text}
                )
            elif entry := self._assistant(message, ids, carrier):
                wire.append(entry)

    def _assistant(self, message: Message, ids: WireIds, carrier: Carrier) -> Json | None:
        native, preface = carrier.carry(message) if message.reasoning else ([], "")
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
        self.add_reasoning(entry, message, native, carrier)
        return entry

    def wants_reasoning_field(self, carrier: Carrier) -> bool:
        """Whether every assistant message of this request must have `reasoning_content`."""
        return False

    def add_reasoning(self, entry: Json, message: Message, native: list[Reasoning], carrier: Carrier) -> None:
        """Put the blocks that go back natively into an assistant message."""

    def _sign(self, calls: tuple[ToolCall, ...], entries: list[Json]) -> None:
        """Gemini's compatible endpoint wants a signature on the first call of each batch."""
        for position, (call, entry) in enumerate(zip(calls, entries, strict=True)):
            extra = call.extra or {}
            signature = extra.get("thought_signature") if extra.get("model") == self.model.name else None
            if signature or (self._signs_calls and position == 0):
                entry["extra_content"] = {"google": {"thought_signature": signature or UNSIGNED_CALL}}
