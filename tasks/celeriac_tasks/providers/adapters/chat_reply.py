"""Reads Chat Completions replies, with the additions that compatible servers make."""

from collections.abc import Hashable
from typing import Any

from celeriac.config.models import ModelConfig
from celeriac.messages import Usage
from celeriac_tasks.providers.base import Finish, ModelReply, ProviderError
from celeriac_tasks.providers.wire.failures import rejection
from celeriac_tasks.providers.wire.jsonio import Json
from celeriac_tasks.providers.wire.reader import ReplyReader, tokens

_FINISHES: dict[str, Finish] = {
    "length": "length",
    "max_tokens": "length",
    "model_length": "length",
    "content_filter": "refusal",
    "refusal": "refusal",
}
_BROKEN_OFF = ("error", "abort", "insufficient_system_resource")
_OPEN, _CLOSE = "<think>", "</think>"


class ChatReader(ReplyReader):
    def __init__(self, provenance: str, model: ModelConfig) -> None:
        super().__init__(provenance)
        self._model = model.name
        self._reports_cost = provenance == "openrouter" and model.price is None
        self._refused = False
        self._call_at: dict[Hashable, int] = {}
        self._calls = 0
        self._held = ""
        """Content that may be the start of a tag."""
        self._place = "start"

    def read_body(self, body: Json) -> None:
        choice = body["choices"][0]
        self._read_message(choice["message"], whole=True)
        self._read_finish(choice)
        self._read_usage(body.get("usage"))
        self.finish = self.finish or "stop"

    def read_event(self, name: str, event: Json) -> None:
        if event.get("object") == "error":
            raise rejection(event)
        for choice in event.get("choices") or ():
            if not choice.get("index"):
                self._read_message(choice.get("delta") or {}, whole=False)
                self._read_finish(choice)
        self._read_usage(event.get("usage") or (event.get("x_groq") or {}).get("usage"))

    def reply(self) -> ModelReply:
        self.write(0, "reasoning" if self._place == "thinking" else "text", self._held)
        if self._refused and self.finish:
            self.finish = "refusal"
        return super().reply()

    def end_of_stream(self) -> None:
        super().end_of_stream()
        # Some servers never give a finish reason, but a gateway also says [DONE] when its upstream dies.
        if self.usage.output_tokens:
            self.finish = self.finish or "stop"

    def _read_finish(self, choice: Json) -> None:
        reason = choice.get("finish_reason")
        if choice.get("error"):
            raise rejection(choice["error"])
        if reason in _BROKEN_OFF:
            raise ProviderError("transient", f"the server broke off the reply ({reason})")
        if reason and self.finish in (None, "stop"):
            self.finish = _FINISHES.get(reason.partition(":")[0], "stop")

    def _read_message(self, message: Json, whole: bool) -> None:
        if details := message.get("reasoning_details"):
            for detail in details:
                self._read_detail(detail, whole)
        elif thought := message.get("reasoning_content") or message.get("reasoning"):
            self.write(0, "reasoning", thought)
        content = message.get("content")
        if isinstance(content, list):
            self._read_chunks(content)
        elif content:
            self._read_content(content)
        if message.get("refusal"):
            self._refused = True
            self.write(0, "text", message["refusal"])
        for call in message.get("tool_calls") or ():
            self._read_call(call, whole)
        if signature := _google_signature(message):
            self.write("google", "reasoning").signature = self.kept(signature)

    def _read_detail(self, detail: Json, whole: bool) -> None:
        """One of OpenRouter's typed reasoning blocks, or a piece of one."""
        alone = whole or detail.get("data")
        key = (len(self.parts),) if alone else (detail.get("type"), detail.get("index"))
        text = detail.get("text") or detail.get("summary")
        part = self.write_reasoning(key, text, detail.get("signature"), detail.get("data"))
        self.annotate(part, {**detail, "model": self._model}, "type", "id", "format", "model")
        if isinstance(detail.get("index"), int):
            part.extra["index"] = tokens(detail, "index")

    def _read_chunks(self, chunks: list[Json]) -> None:
        """Mistral's reasoning models give content as typed chunks."""
        for chunk in chunks:
            if chunk.get("type") == "thinking":
                self.write(0, "reasoning", "".join(piece.get("text", "") for piece in chunk["thinking"]))
            else:
                self.write(0, "text", chunk.get("text"))

    def _read_content(self, text: str) -> None:
        """Many open models start their content with reasoning between think tags."""
        if self._place == "answer":
            self.write(0, "text", text)
            return
        text, self._held = self._held + text, ""
        if self._place == "start":
            if text.lstrip().startswith(_OPEN):
                self._place, text = "thinking", text.lstrip().removeprefix(_OPEN)
            elif _OPEN.startswith(text.lstrip()) and len(text) < 64:
                self._held = text
                return
        if self._place == "thinking":
            thought, closed, text = text.partition(_CLOSE)
            if not closed:
                thought, self._held = thought[: -len(_CLOSE)], thought[-len(_CLOSE) :]
            else:
                self._place = "after"
            self.write(0, "reasoning", thought)
        if self._place == "after":
            text = text.lstrip()
        if text:
            self._place = "answer"
            self.write(0, "text", text)

    def _read_call(self, call: Json, whole: bool) -> None:
        function = call.get("function") or {}
        index = call.get("index") if isinstance(call.get("index"), int) else None
        if whole or index not in self._call_at or self._starts_another(self._call_at[index], call, function):
            self._call_at[index] = self._calls
            self._calls += 1
        key = self._call_at[index]
        part = self.write_call(key, call.get("id"), function.get("name"), function.get("arguments"))
        self._call_at[None] = key
        if signature := _google_signature(call):
            part.extra.update(thought_signature=self.kept(signature), model=self._model)

    def _starts_another(self, key: int, call: Json, function: Json) -> bool:
        """Some servers give every call of a batch the same index, or none. Others repeat the name."""
        current = self.parts["call", key]
        if not (function.get("name") and current.name):
            return False
        if function["name"] != current.name or (call.get("id") and call["id"] != current.id):
            return True
        arguments = function.get("arguments")
        opens = isinstance(arguments, dict) or (arguments or "").startswith("{")
        return current.data.endswith(b"}") and (
            opens or (not arguments and "id" in call and "index" not in call)
        )

    def _read_usage(self, usage: Any) -> None:
        if not usage:
            return
        prompt, completion = tokens(usage, "prompt_tokens"), tokens(usage, "completion_tokens")
        # Gemini and xAI leave reasoning out of the completion count, but not out of the total.
        unlisted = max(0, tokens(usage, "total_tokens") - prompt - completion) if prompt else 0
        cost = usage.get("cost") if self._reports_cost else None
        self.usage = Usage(
            prompt,
            completion + unlisted,
            tokens(usage, "prompt_tokens_details", "cached_tokens")
            or tokens(usage, "prompt_cache_hit_tokens"),
            tokens(usage, "prompt_tokens_details", "cache_write_tokens"),
            tokens(usage, "completion_tokens_details", "reasoning_tokens") or unlisted,
            float(cost) if isinstance(cost, int | float) and 0 <= cost < 1e9 else None,
        )


def _google_signature(holder: Json) -> Any:
    extra = holder.get("extra_content")
    return extra and (extra.get("google") or {}).get("thought_signature")
