"""Google's Gemini API (generateContent)."""

import re
from typing import Any
from urllib.parse import quote

from celeriac.config.models import ModelConfig
from celeriac.messages import Message, Reasoning, Usage
from celeriac_tasks.providers.base import Finish, ModelRequest, ProviderError
from celeriac_tasks.providers.wire.adapter import HttpAdapter
from celeriac_tasks.providers.wire.calls import UNSIGNED_CALL
from celeriac_tasks.providers.wire.dialogue import CallPiece, Dialogue, Piece, TextPiece, WireTurn
from celeriac_tasks.providers.wire.jsonio import Json, merge, moved, without
from celeriac_tasks.providers.wire.reader import ReplyReader, tokens
from celeriac_tasks.providers.wire.reasoning import without_signed
from celeriac_tasks.providers.wire.schemas import object_schema

_GENERATION = {"maxTokens": "maxOutputTokens", "stop": "stopSequences"} | {
    key: key for key in ("temperature", "topP", "topK", "seed", "maxOutputTokens", "thinkingConfig")
}
# Every other reason is one of a growing list of filters.
_FINISHES: dict[str, Finish] = {"STOP": "stop", "MAX_TOKENS": "length", "CONTINUATION": "length"}
_BAD_SAMPLE = re.compile(r"OTHER|MALFORMED_\w+|UNEXPECTED_TOOL_CALL|TOO_MANY_TOOL_CALLS")


class Gemini(HttpAdapter):
    name = "gemini"
    default_url = "https://generativelanguage.googleapis.com"
    key_variables = ("GEMINI_API_KEY", "GOOGLE_API_KEY")
    key_header = "x-goog-api-key"

    def __init__(self, model: ModelConfig) -> None:
        super().__init__(model)
        # Google takes both spellings of a field, but not both at once.
        options = _camel_keys(self.options)
        if isinstance(options.get("generationConfig"), dict):
            options["generationConfig"] = _camel_keys(options["generationConfig"])
        self.options = moved(options, "generationConfig", _GENERATION)

    def path(self, base: str) -> str:
        version = "" if re.search(r"[^/]/v\d\w*(/|$)", base) else "/v1beta"
        name = self.model.name if "/" in self.model.name else f"models/{self.model.name}"
        method = "streamGenerateContent?alt=sse" if self.streams else "generateContent"
        return f"{version}/{quote(name)}:{method}"

    def prepare(self, request: ModelRequest) -> tuple[Json, ReplyReader]:
        turns = Dialogue(self, self.name).build(request)
        body: Json = {"contents": [content for turn in turns for content in _contents(turn)]}
        if request.instructions.strip():
            body["systemInstruction"] = {"parts": [self.text_block(request.instructions)]}
        functions = [
            {
                "name": t.name,
                "description": t.description,
                "parametersJsonSchema": object_schema(t.parameters),
            }
            for t in request.tools
        ]
        body = merge(body | {"tools": [{"functionDeclarations": functions}]}, self.options)
        if not functions:
            body = without(body, "tools", "toolConfig")
        elif not request.allow_tools:
            body["toolConfig"] = {"functionCallingConfig": {"mode": "NONE"}}
        if request.max_tokens is not None:
            body = merge(body, {"generationConfig": {"maxOutputTokens": request.max_tokens}})
        return body, _ContentReader(self.name)

    def amend(self, request: ModelRequest, complaint: str) -> ModelRequest | None:
        return (
            without_signed(request, self.name) if re.search(r"thought.signature", complaint, re.I) else None
        )

    def text_block(self, text: str) -> Json:
        return {"text": text}

    def result_block(self, result: Message, call: CallPiece) -> Json:
        response = {"error" if result.is_error else "output": result.text}
        return {"functionResponse": {**self._naming(call), "response": response}}

    def _naming(self, call: CallPiece) -> Json:
        # Vertex AI pairs by position, and has refused ids.
        return {"name": call.name} if "aiplatform" in self.host else {"id": call.id, "name": call.name}

    def assistant_blocks(self, pieces: list[Piece]) -> list[Json]:
        """Gemini's signatures are not blocks of their own: each goes back on the part that it came on."""
        thoughts: list[Json] = []
        texts = [self.text_block(piece.text) for piece in pieces if isinstance(piece, TextPiece)]
        calls: list[Json] = [
            {"functionCall": {**self._naming(piece), "args": piece.call.arguments}}
            for piece in pieces
            if isinstance(piece, CallPiece)
        ]
        for block in (piece for piece in pieces if isinstance(piece, Reasoning)):
            signed = {"thoughtSignature": block.signature or block.redacted}
            place = (block.extra or {}).get("on", 0 if calls else "text")
            if place == "thought":
                thoughts.append({"text": block.text, "thought": True, **signed})
            elif place == "text" and texts:
                texts[0].update(signed)
            elif isinstance(place, int) and place < len(calls):
                calls[place].update(signed)
        if calls:
            calls[0].setdefault("thoughtSignature", UNSIGNED_CALL)
        return thoughts + texts + calls


def _contents(turn: WireTurn) -> list[Json]:
    """The responses to a batch stand in a content of their own, apart from any text after them."""
    responses = [part for part in turn.blocks if "functionResponse" in part]
    role = "user" if turn.role == "user" else "model"
    return [{"role": role, "parts": parts} for parts in (responses, turn.blocks[len(responses) :]) if parts]


def _camel_keys(mapping: Json) -> Json:
    return {re.sub(r"_(\w)", lambda match: match[1].upper(), key): value for key, value in mapping.items()}


class _ContentReader(ReplyReader):
    def __init__(self, provenance: str) -> None:
        super().__init__(provenance)
        self._calls = 0
        self._thoughts = 0

    def read_body(self, body: Json) -> None:
        self.read_event("", body)
        if body.get("candidates") or "usageMetadata" in body:
            self.finish = self.finish or "stop"

    def read_event(self, name: str, event: Json) -> None:
        self._read_usage(event.get("usageMetadata"))
        if (event.get("promptFeedback") or {}).get("blockReason"):
            self.finish = "refusal"
        for candidate in event.get("candidates") or ():
            if not candidate.get("index"):
                for part in (candidate.get("content") or {}).get("parts") or ():
                    self._read_part(part)
                self._read_finish(candidate.get("finishReason"))

    def _read_part(self, part: Json) -> None:
        signature = part.get("thoughtSignature")
        place: str | int = "text"
        if call := part.get("functionCall"):
            place = self._calls
            self._calls += 1
            self.write_call(place, call.get("id"), call["name"], call.get("args"))
        elif part.get("thought"):
            thought = self.write_reasoning(self._thoughts, part.get("text"), signature)
            if signature:
                thought.extra["on"] = "thought"
                self._thoughts += 1
            return
        else:
            self.write(0, "text", part.get("text"))
        if signature:
            self.write_reasoning((len(self.parts),), signature=signature).extra["on"] = place

    def _read_finish(self, reason: str | None) -> None:
        if not reason or reason == "FINISH_REASON_UNSPECIFIED":
            return
        if reason == "MISSING_THOUGHT_SIGNATURE" or _BAD_SAMPLE.fullmatch(reason):
            raise ProviderError("transient", f"the model gave no usable reply ({reason})")
        self.finish = _FINISHES.get(reason, "refusal")

    def _read_usage(self, usage: Any) -> None:
        if sent := tokens(usage, "promptTokenCount") + tokens(usage, "toolUsePromptTokenCount"):
            thoughts = tokens(usage, "thoughtsTokenCount")
            output = tokens(usage, "candidatesTokenCount") + thoughts
            self.usage = Usage(sent, output, tokens(usage, "cachedContentTokenCount"), 0, thoughts)
