"""Reads Chat Completions replies, with the additions that compatible servers make."""

from typing import Any

from celeriac.config.models import ModelConfig
from celeriac.messages import Usage
from celeriac_tasks.providers.adapters.chat_calls import Draft, fold, starts_another
from celeriac_tasks.providers.adapters.chat_finishes import read_finish
from celeriac_tasks.providers.adapters.chat_reasoning import TAGS, TEXT_FIELDS
from celeriac_tasks.providers.base import ModelReply
from celeriac_tasks.providers.wire.failures import rejection
from celeriac_tasks.providers.wire.jsonio import Json, loads
from celeriac_tasks.providers.wire.reader import ReplyReader, tokens

_OPEN, _CLOSE = "<think>", "</think>"
# MiniMax reports errors in a 200 response, with codes of its own.
_MINIMAX_STATUSES = {1002: 429, 1004: 401, 1008: 402, 1026: 400, 1027: 400, 2013: 400, 2049: 401}


class ChatReader(ReplyReader):
    def __init__(self, provenance: str, model: ModelConfig, expects_thought: bool = False) -> None:
        super().__init__(provenance)
        self._model = model.name
        self._reports_cost = provenance == "openrouter" and model.price is None
        self._refused = False
        self._drafts: list[Draft] = []
        self._draft_at: dict[int | None, Draft] = {}
        self._expects_thought = expects_thought
        self.started_in_thought = False
        """The content began with reasoning that no tag opened."""
        self._held = ""
        """Content that may be the start of a tag."""
        self._place = "start"

    def read_body(self, body: Json) -> None:
        _raise_minimax_error(body)
        choice = body["choices"][0]
        self._read_message(choice["message"], whole=True)
        self._read_finish(choice)
        self._read_usage(body.get("usage"))
        self.finish = self.finish or "stop"

    def read_event(self, name: str, event: Json) -> None:
        if event.get("object") == "error":
            raise rejection(event)
        # This runs for every token, so a method is called only if it has something to read.
        if "base_resp" in event:
            _raise_minimax_error(event)
        for choice in event.get("choices") or ():
            if choice.get("index"):
                continue
            delta = choice.get("delta") or {}
            if self._place == "answer" and len(delta) == 1 and isinstance(text := delta.get("content"), str):
                self.write(0, "text", text)
            else:
                self._read_message(delta, whole=False)
            if choice.get("finish_reason") or "error" in choice:
                self._read_finish(choice)
            if "usage" in choice:  # Where Moonshot puts it.
                self._read_usage(choice["usage"])
        if usage := event.get("usage") or ("x_groq" in event and (event["x_groq"] or {}).get("usage")):
            self._read_usage(usage)

    def reply(self) -> ModelReply:
        self._end_content()
        for draft in fold(self._drafts):
            del self.parts["call", draft.key]
        if self._refused and self.finish:
            self.finish = "refusal"
        return super().reply()

    def end_of_stream(self) -> None:
        super().end_of_stream()
        # Some servers never give a finish reason, but a gateway also says [DONE] when its upstream dies.
        if self.usage.output_tokens:
            self.finish = self.finish or "stop"

    def _read_finish(self, choice: Json) -> None:
        if choice.get("error"):
            raise rejection(choice["error"])
        finish = read_finish(choice.get("finish_reason"), choice.get("native_finish_reason"))
        if finish and self.finish in (None, "stop"):
            self.finish = finish

    def _read_message(self, message: Json, whole: bool) -> None:
        if details := message.get("reasoning_details"):
            for detail in details:
                self._read_detail(detail, whole)
        elif field := next(filter(message.get, TEXT_FIELDS), None):
            self._write_thought(field, message[field])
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

    def _write_thought(self, field: str, text: str) -> None:
        self.write(field, "reasoning", text).extra.update(field=field, model=self._model)

    def _has_reasoning(self) -> bool:
        return any(part.kind == "reasoning" for part in self.parts.values())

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
            elif self._expects_thought and not self._has_reasoning():
                self._place, self.started_in_thought = "thinking", True
        if self._place == "thinking":
            thought, closed, text = text.partition(_CLOSE)
            if not closed:
                thought, self._held = thought[: -len(_CLOSE)], thought[-len(_CLOSE) :]
            else:
                self._place = "after"
            self._write_thought(TAGS, thought)
        if self._place == "after":
            text = text.lstrip()
        if text:
            self._place = "answer"
            self.write(0, "text", text)

    def _end_content(self) -> None:
        if self._place != "thinking":
            self.write(0, "text", self._held)
            self._split_unopened_thought()
            return
        self._write_thought(TAGS, self._held)
        if self.started_in_thought:  # No tag closed it, so it was the answer after all.
            self.started_in_thought = False
            self.write(0, "text", self.parts.pop(("reasoning", TAGS)).text)

    def _split_unopened_thought(self) -> None:
        """Where the chat template writes the opening tag, only the closing one shows the reasoning."""
        part = self.parts.get(("text", 0))
        if part is None or self._has_reasoning():
            return
        text = part.text
        thought, closed, answer = text.partition(_CLOSE)
        if not closed or _only_mentions_tag(thought, answer):
            return
        self.started_in_thought = True
        was_shown = self.take_text() != text
        del self.parts["text", 0]
        self._write_thought(TAGS, thought)
        self.write(0, "text", answer.lstrip())
        if was_shown:
            self.take_text()

    def _read_call(self, call: Json, whole: bool) -> None:
        function = call.get("function") or {}
        index = call.get("index") if isinstance(call.get("index"), int) else None
        draft = self._draft_at.get(index)
        if whole or draft is None or starts_another(draft.part, call, function):
            key = len(self.parts)
            draft = Draft(key, index, self.write(key, "call"))
            if not whole:
                self._drafts.append(draft)
        self._draft_at[index] = self._draft_at[None] = draft
        draft.pieces += 1
        part = self.write_call(draft.key, call.get("id"), function.get("name"), function.get("arguments"))
        if signature := _google_signature(call):
            part.extra.update(thought_signature=self.kept(signature), model=self._model)

    def _read_usage(self, usage: Any) -> None:
        if not usage:
            return
        prompt, completion = tokens(usage, "prompt_tokens"), tokens(usage, "completion_tokens")
        # Gemini and xAI leave reasoning out of the completion count, but not out of the total.
        unlisted = max(0, tokens(usage, "total_tokens") - prompt - completion) if prompt else 0
        self.usage = Usage(
            prompt,
            completion + unlisted,
            tokens(usage, "prompt_tokens_details", "cached_tokens")
            or tokens(usage, "prompt_cache_hit_tokens")
            or tokens(usage, "cached_tokens"),
            tokens(usage, "prompt_tokens_details", "cache_write_tokens"),
            tokens(usage, "completion_tokens_details", "reasoning_tokens") or unlisted,
            _openrouter_cost(usage) if self._reports_cost else None,
        )


def _only_mentions_tag(before: str, after: str) -> bool:
    """Whether a closing tag is part of the answer: in a sentence, a quotation, a code block or JSON."""
    in_sentence = before.endswith((" ", "`", '"', "'")) and not after.startswith("\n")
    if in_sentence or _OPEN in before or before.count("```") % 2:
        return True
    try:
        loads(before + _CLOSE + after)
    except ValueError:
        return False
    return True


def _openrouter_cost(usage: Json) -> float | None:
    """With the user's own key for the upstream, `cost` is only OpenRouter's fee, and the upstream bills too."""
    charged = _dollars(usage.get("cost"))
    details = usage.get("cost_details")
    upstream = _dollars(details.get("upstream_inference_cost")) if isinstance(details, dict) else None
    if upstream and (usage.get("is_byok") or not charged):
        return (charged or 0) + upstream
    return charged


def _dollars(amount: object) -> float | None:
    return float(amount) if isinstance(amount, int | float) and 0 <= amount < 1e9 else None


def _raise_minimax_error(document: Json) -> None:
    outcome = document.get("base_resp") or {}
    if code := outcome.get("status_code"):
        message = f"{outcome.get('status_msg')} ({code})"
        raise rejection({"message": message, "status_code": _MINIMAX_STATUSES.get(code)})


def _google_signature(holder: Json) -> Any:
    extra = holder.get("extra_content")
    return extra and (extra.get("google") or {}).get("thought_signature")
