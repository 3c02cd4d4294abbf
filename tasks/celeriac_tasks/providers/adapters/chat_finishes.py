"""What each server's `finish_reason` means. A word that is not listed is never taken for success."""

from typing import Literal

from celeriac_tasks.providers.base import Finish, ProviderError

_Meaning = Literal["stop", "length", "refusal", "paused", "overflow", "broken", "unfinished"]

# In small letters. Gateways pass on the words of the service behind them, so all apply to every server.
_WORDS: dict[str, dict[_Meaning, str]] = {
    "OpenAI": {"stop": "stop tool_calls function_call", "length": "length", "refusal": "content_filter"},
    "vLLM, SGLang": {"broken": "abort error repetition"},
    "Text Generation Inference": {"stop": "eos_token stop_sequence"},
    "LM Studio": {
        "stop": "eosfound stopstringfound toolcalls",
        "length": "maxpredictedtokensreached",
        "overflow": "contextlengthreached",
    },
    "Together": {"stop": "eos"},
    "xAI": {"stop": "end_turn completed"},
    "DeepSeek": {"broken": "insufficient_system_resource"},
    "Mistral": {"length": "model_length"},
    "DashScope": {"unfinished": "null"},
    "z.ai": {"refusal": "sensitive", "overflow": "model_context_window_exceeded", "broken": "network_error"},
    "Anthropic, Bedrock": {
        "stop": "end_turn stop_sequence tool_use",
        "length": "max_tokens",
        "refusal": "refusal content_filtered guardrail_intervened",
        "paused": "pause_turn",
    },
    "Gemini": {
        "refusal": "safety recitation blocklist prohibited_content spii image_safety language",
        "broken": "malformed_function_call malformed_response unexpected_tool_call",
    },
    "Cohere": {"stop": "complete tool_call", "refusal": "error_toxic"},
    "Other words for a good end": {"stop": "end done finish finished normal success eot end_of_turn"},
    "Other words for no end yet": {"unfinished": "none"},
}
_MEANINGS = {
    word: meaning for server in _WORDS.values() for meaning, words in server.items() for word in words.split()
}


def read_finish(reason: str | None, native_reason: object = None) -> Finish | None:
    """How a reply ended, or None if it has not.

    Args:
        reason: The choice's `finish_reason`.
        native_reason: The upstream's own word, which OpenRouter adds. It can show a failure behind `stop`.

    Raises:
        ProviderError: If the reply is of no use, or the word is unknown.
    """
    if not reason:
        return None
    if isinstance(native_reason, str) and _meaning(native_reason) in ("broken", "overflow"):
        reason = native_reason
    match meaning := _meaning(reason):
        case "unfinished":
            return None
        case "overflow":
            raise ProviderError("overflow", f"the reply filled the model's window ({reason[:100]})")
        case "broken":
            raise ProviderError("transient", f"the server broke off the reply ({reason[:100]})")
        case None:
            text = f"the reply ended for an unknown reason ({reason[:100]})"
            raise ProviderError("transient", text, source="reply")
        case _:
            return meaning


def _meaning(reason: str) -> _Meaning | None:
    return _MEANINGS.get(reason.partition(":")[0].strip().lower())
