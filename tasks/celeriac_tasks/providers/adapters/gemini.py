"""Google's Gemini API (generateContent)."""

import re
from typing import Any, ClassVar
from urllib.parse import quote

from celeriac._support.bounds import MAX_CALLS_PER_TURN
from celeriac.attachments import Attachment
from celeriac.config.models import ModelConfig
from celeriac.messages import Message, Reasoning, Usage
from celeriac_tasks.providers.base import ModelRequest
from celeriac_tasks.providers.wire import answer_schemas, media
from celeriac_tasks.providers.wire.block_adapter import BlockAdapter, offers_hosted_tools
from celeriac_tasks.providers.wire.block_reader import BlockReader, Stop
from celeriac_tasks.providers.wire.calls import UNSIGNED_CALL
from celeriac_tasks.providers.wire.dialogue import (
    AnyPiece,
    CallPiece,
    HostedPiece,
    TextPiece,
    WireTurn,
)
from celeriac_tasks.providers.wire.jsonio import Json, merge, moved, without
from celeriac_tasks.providers.wire.reader import ReplyReader, tokens
from celeriac_tasks.providers.wire.reasoning import without_signed
from celeriac_tasks.providers.wire.schemas import object_schema

_FORMATS = ("responseMimeType", "responseSchema", "responseJsonSchema", "responseFormat")
_GENERATION = {"maxTokens": "maxOutputTokens", "stop": "stopSequences"} | {
    key: key
    for key in ("temperature", "topP", "topK", "seed", "maxOutputTokens", "thinkingConfig", *_FORMATS)
}
STOPS: dict[str, Stop] = {
    "STOP": "stop",
    "MAX_TOKENS": "length",
    "CONTINUATION": "length",
    "SAFETY": "refusal",
    "RECITATION": "refusal",
    "LANGUAGE": "refusal",
    "BLOCKLIST": "refusal",
    "PROHIBITED_CONTENT": "refusal",
    "SPII": "refusal",
    "IMAGE_SAFETY": "refusal",
    "IMAGE_PROHIBITED_CONTENT": "refusal",
    "IMAGE_RECITATION": "refusal",
    "MODEL_ARMOR": "refusal",
    "ESCALATION": "refusal",
    "PUP_LIMITED_DISABLED": "refusal",
    "OTHER": "unusable",
    "IMAGE_OTHER": "unusable",
    "NO_IMAGE": "unusable",
    "MALFORMED_FUNCTION_CALL": "unusable",
    "MALFORMED_RESPONSE": "unusable",
    "UNEXPECTED_TOOL_CALL": "unusable",
    "TOO_MANY_TOOL_CALLS": "unusable",
    "MISSING_THOUGHT_SIGNATURE": "unusable",
}
_UNSPECIFIED = "FINISH_REASON_UNSPECIFIED"
_HOSTED_PARTS = ("toolCall", "toolResponse", "executableCode", "codeExecutionResult")
_NESTED_TYPES = ("image/png", "image/jpeg", "image/webp", media.PDF)
_THIRD_GENERATION = re.compile(r"gemini-([3-9]|[1-9]\d)\b")


class Gemini(BlockAdapter):
    name = "gemini"
    default_url = "https://generativelanguage.googleapis.com"
    key_variables: ClassVar[tuple[str, ...]] = ("GEMINI_API_KEY", "GOOGLE_API_KEY")
    key_header = "x-goog-api-key"
    history_field = "contents"
    media_types = (*_NESTED_TYPES, "image/heic", "image/heif")
    schema_subset = answer_schemas.GEMINI

    def __init__(self, model: ModelConfig) -> None:
        super().__init__(model)
        # Google takes both spellings of a field, but not both at once.
        options = _camel_keys(self.options)
        if isinstance(options.get("generationConfig"), dict):
            options["generationConfig"] = _camel_keys(options["generationConfig"])
        self.options = moved(options, "generationConfig", _GENERATION)
        # Gemini 3 brought files in function responses, and schemas beside tools.
        self._modern = bool(_THIRD_GENERATION.search(model.name))
        self._shows_hosted_calls = False
        # Vertex AI pairs calls and responses by position, and has refused ids.
        self.sends_ids = "aiplatform" not in self.host

    def path(self, base: str) -> str:
        version = "" if re.search(r"[^/]/v\d\w*(/|$)", base) else "/v1beta"
        name = self.model.name if "/" in self.model.name else f"models/{self.model.name}"
        method = "streamGenerateContent?alt=sse" if self.streams else "generateContent"
        return f"{version}/{quote(name)}:{method}"

    def prepare(self, request: ModelRequest) -> tuple[Json, ReplyReader]:
        request = self.fitted(request)
        hosted = self.options.get("tools") if offers_hosted_tools(request) else None
        turns = self.dialogue(self, request, left_out=[] if hosted else None).turns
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
        if functions:
            body["tools"] = [{"functionDeclarations": functions}]
        if self._shows_hosted_calls:
            body["toolConfig"] = {"includeServerSideToolInvocations": True}
        if schema := self.answer_schema(request):
            body["generationConfig"] = {"responseMimeType": "application/json", "responseJsonSchema": schema}
        body = merge(body, self.options)
        if not functions and not hosted:
            body = without(body, "tools", "toolConfig")
        elif not functions:  # A rule for calling functions is refused where there are none.
            config = without(_camel_keys(body.get("toolConfig", {})), "functionCallingConfig")
            body = merge(without(body, "toolConfig"), {"toolConfig": config or None})
        elif not request.allow_tools:
            body["toolConfig"] = _camel_keys(body.get("toolConfig", {})) | {
                "functionCallingConfig": {"mode": "NONE"}
            }
        if request.max_tokens is not None:
            body = merge(body, {"generationConfig": {"maxOutputTokens": request.max_tokens}})
        return body, _ContentReader(self.name)

    def enforces_schema(self, request: ModelRequest) -> bool:
        if any(key in (self.options.get("generationConfig") or {}) for key in _FORMATS):
            return False
        return self._modern or not (request.tools or self.options.get("tools"))

    def amend(self, request: ModelRequest, complaint: str) -> ModelRequest | None:
        if re.search(r"thought.signature", complaint, re.I):
            return without_signed(request, self.name)
        if re.search(r"enable \S*include_server_side_tool_invocations", complaint):
            self._shows_hosted_calls = True
            return request
        return super().amend(request, complaint)

    def text_block(self, text: str) -> Json:
        return {"text": text}

    def attachment_block(self, attachment: Attachment, number: int) -> Json:
        return {"inlineData": {"mimeType": attachment.media_type, "data": media.encoded(attachment)}}

    def nests(self, result: Message) -> bool:
        return self._modern and all(each.media_type in _NESTED_TYPES for each in result.attachments)

    def result_block(self, result: Message, call: CallPiece, attachments: list[Json]) -> Json:
        response = {**self._naming(call), "response": {"error" if result.is_error else "output": result.text}}
        return {"functionResponse": merge(response, {"parts": attachments or None})}

    def _naming(self, call: CallPiece) -> Json:
        return {"id": call.id, "name": call.name} if self.sends_ids else {"name": call.name}

    def assistant_blocks(self, pieces: list[AnyPiece]) -> list[Json]:
        """Gemini's signatures are not blocks of their own: each goes back on the part that it came on."""
        thoughts: list[Json] = []
        said = [
            self.text_block(piece.text) if isinstance(piece, TextPiece) else piece.block
            for piece in pieces
            if isinstance(piece, TextPiece | HostedPiece)
        ]
        texts = [part for part in said if "text" in part]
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
                texts[-1].update(signed)
            elif isinstance(place, int) and place < len(calls):
                calls[place].update(signed)
        if calls:
            calls[0].setdefault("thoughtSignature", UNSIGNED_CALL)
        return thoughts + said + calls


def _contents(turn: WireTurn) -> list[Json]:
    """The responses to a batch stand in a content of their own, apart from any text after them."""
    if not turn.has_results or "functionResponse" in turn.blocks[-1]:
        return (
            [{"role": "user" if turn.role == "user" else "model", "parts": turn.blocks}]
            if turn.blocks
            else []
        )
    responses = [part for part in turn.blocks if "functionResponse" in part]
    return [{"role": "user", "parts": parts} for parts in (responses, turn.blocks[len(responses) :])]


def _camel_keys(mapping: Json) -> Json:
    return {re.sub(r"_(\w)", lambda match: match[1].upper(), key): value for key, value in mapping.items()}


class _ContentReader(BlockReader):
    def __init__(self, provenance: str) -> None:
        super().__init__(provenance)
        self._calls: list[tuple[Json, str | None]] = []
        self._hosted = 0
        self._streamed = False
        self._thoughts = 0

    def read_body(self, body: Json) -> None:
        self._read_response(body)
        candidates = body.get("candidates") or ()
        unsure = any(candidate.get("finishReason") == _UNSPECIFIED for candidate in candidates)
        if (candidates or "usageMetadata" in body) and not unsure:
            self.finish = self.finish or "stop"

    def read_event(self, name: str, event: Json) -> None:
        self._streamed = True
        self._read_response(event)

    def _read_response(self, event: Json) -> None:
        if "usageMetadata" in event:
            self._read_usage(event["usageMetadata"])
        feedback = event.get("promptFeedback") or {}
        if reason := feedback.get("blockReason"):
            self.finish = "refusal"
            self._explain(reason, feedback.get("blockReasonMessage"))
        for candidate in event.get("candidates") or ():
            if not candidate.get("index"):
                for part in (candidate.get("content") or {}).get("parts") or ():
                    self._read_part(part)
                self._read_finish(candidate)

    def _read_part(self, part: Json) -> None:
        signature = part.get("thoughtSignature")
        place: str | int = "text"
        if call := part.get("functionCall"):
            place = self._read_call(call, signature)
        elif not part.keys().isdisjoint(_HOSTED_PARTS):
            self.keeps_order = True
            self.keep_block(self._hosted, without(part, "text"))
            self._hosted += 1
            return
        elif part.get("thought"):
            thought = self.write_reasoning(self._thoughts, part.get("text"), signature)
            if signature:
                thought.extra["on"] = "thought"
                self._thoughts += 1
            return
        else:
            self.write(self._hosted, "text", part.get("text"))
        if signature:
            self.write_reasoning((len(self.parts),), signature=signature).extra["on"] = place

    def _read_call(self, call: Json, signature: str | None) -> int:
        """Add a call, unless the stream has sent it already. Gives its place among the calls."""
        for place, (known, signed) in enumerate(self._calls[:MAX_CALLS_PER_TURN] if self._streamed else ()):
            # Without an id, only a signature tells a repeat from a second call that is just the same.
            marked = call.get("id") or (signature and signature == signed)
            if not marked or (known.get("id"), known["name"]) != (call.get("id"), call["name"]):
                continue
            if not known.get("args"):
                known["args"] = call.get("args")
                self.write_call(place, None, None, call.get("args") or None)
            if not call.get("args") or call["args"] == known["args"]:
                return place
        self.write_call(len(self._calls), call.get("id"), call["name"], call.get("args") or None)
        self._calls.append((call, signature))
        return len(self._calls) - 1

    def _read_finish(self, candidate: Json) -> None:
        reason = candidate.get("finishReason")
        if reason and reason != _UNSPECIFIED:
            self.stop(reason, STOPS)
            self._explain(reason, candidate.get("finishMessage"))

    def _explain(self, reason: str, words: str | None) -> None:
        self.refusal = ": ".join(filter(None, (self.kept(reason), self.kept(words))))

    def _read_usage(self, usage: Any) -> None:
        if sent := tokens(usage, "promptTokenCount") + tokens(usage, "toolUsePromptTokenCount"):
            thoughts = tokens(usage, "thoughtsTokenCount")
            output = tokens(usage, "candidatesTokenCount") + thoughts
            self.usage = Usage(sent, output, tokens(usage, "cachedContentTokenCount"), 0, thoughts)
