"""The words in which servers refuse a request. To teach a new one, add it to that server's row.

Each phrase is a regular expression that ignores case. All rows apply to every server, because gateways pass
on their upstream's words. `failures` says in which order the tables are tried.
"""

import re


def _any_of(rows: dict[str, list[str]]) -> re.Pattern[str]:
    return re.compile("|".join(phrase for row in rows.values() for phrase in row), re.I)


# Limits that pass within a minute, under a code that elsewhere means no credit.
PASSING_QUOTA = _any_of({"DashScope": ["#token-limit", "(?<!free )allocated quota exceeded"]})
# The same, for words that mean this only at the provider, or the host, with this name.
PASSING_QUOTA_AT = {"dashscope": re.compile(r"\A(?!.*\bfree).*insufficient_quota", re.I | re.S)}

NO_CREDIT = _any_of(
    {
        "OpenAI": [
            "insufficient_quota",
            "billing_(hard_limit|not_active)",
            "credit_balance_exhausted",
            "(spend|organization_usage)_limit_exceeded",
        ],
        "Anthropic": [
            "enforced_spend_limit_reached",
            "credit balance is too low",
            "reached your (specified )?(workspace )?API usage limits",
            "billing_error",
        ],
        "Google": ["billing_disabled", "prepayment credits are depleted", "exceeded its .{0,20}spending cap"],
        "DeepSeek, MiniMax, OpenRouter": ["insufficient.(balance|credits)"],
        "OpenRouter": ["key limit exceeded", "requires more credits"],
        "LiteLLM": ["budget has been exceeded", "budget_exceeded", "ExceededBudget"],
        "xAI": ["used all available credits", "doesn't have any credits"],
        "Together": ["credit limit exceeded"],
        "Fireworks": ["account .{0,80}is suspended"],
        "Cerebras": ["payment.required"],
        "DeepInfra": ["need positive balance"],
        "DashScope": ["arrearage", "account is in good standing", "FreeTierOnly", "free allocated quota"],
        "Moonshot": ["exceeded_current_quota_error"],
        "z.ai": ["no resource package", "余额不足", "账户已欠费"],
    }
)

NO_MODEL = _any_of(
    {
        "OpenAI, vLLM, Cerebras": ["model_not_found", r"model \S+ (does not exist|has been deprecated)"],
        "Azure": ["DeploymentNotFound", "ModelDeprecated"],
        "Google": ["model .{0,80}is no longer available"],
        "Bedrock": ["reached the end of its life", "model identifier is invalid"],
        "Groq": ["model_decommissioned", "has been decommissioned"],
        "Mistral, LiteLLM": ["invalid.model(:| name|$)"],
        "DeepSeek, DashScope": ["model not exist"],
        "Ollama, xAI, Fireworks": [r"model (\S+ )?not found"],
        "OpenRouter": ["is not a valid model ID"],
        "Together": ["model_not_available"],
        "MiniMax, z.ai": ["unknown model", "模型不存在"],
    }
)

# A request above the whole per-minute allowance never passes, however long we wait.
NEVER_FITS = _any_of({"OpenAI, Groq": ["request too large for"]})

THROTTLED = _any_of(
    {
        "Many": ["rate.?limit", "too many requests", "tokens per (min|hour|day)"],
        "Bedrock, DashScope": ["throttl", "wait before trying"],
        "Google": ["resource.exhausted"],
        "z.ai": ["high concurrency usage"],
    }
)

OVERFLOW = _any_of(
    {
        "Many": [
            "context.(length|window|size).{0,12}exceeded",
            "exceed.{0,40}context.(length|window|size|limit)",
            "(prompt|input|request)( length)? (is )?too (long|large)",
            "maximum (context|prompt|model) length",
            "too many (input |total )?tokens",
        ],
        "OpenAI": ["input tokens exceed"],
        "Anthropic": ["request_too_large"],
        "Google": ["input token count.{0,40}exceeds", "input token count is .{0,20}but model only supports"],
        "Bedrock": ["too many total text bytes"],
        "Groq, Cerebras": ["reduce the length of the (messages|prompt|input)"],
        "GitHub Copilot": ["prompt token count.{0,40}exceeds", "max_prompt_tokens_exceeded"],
        "vLLM": [r"max_tokens must be at least 1, got -\d", "exceeds? (the )?max_model_len"],
        "SGLang, DeepInfra": [
            "exceeds (the )?maximum (allowed (input )?|input )length",
            "(greater|longer) than the (model's )?context (length|size|window)",
        ],
        "llama.cpp": ["exceed_context_size", "context shift is disabled"],
        "LM Studio": [r"n_keep.{0,20}>= n_ctx", "context length of only", "context (the )?overflows"],
        "Ollama": ["exceeded max context"],
        "LiteLLM": ["ContextWindowExceeded"],
        "Together, TGI": [r"`inputs` tokens \+ `max_new_tokens`", "`inputs` must have less than"],
        "DashScope": ["range of input length should be", "total message token length exceed"],
        "Moonshot": [
            "exceeded model token limit",
            "input token length too long",
            "total message size .{0,20}exceeds",
        ],
        "MiniMax": ["context window exceeds limit"],
        "z.ai": ["prompt exceeds max length", "prompt ?超长"],
    }
)

_MEDIA = r"\b(image|vision|multi-?modal|pdf|document|file (input|content|part))"
NO_ATTACHMENTS = _any_of(
    {
        "Many": [
            rf"(not|n't) support.{{0,30}}{_MEDIA}",
            rf"{_MEDIA}.{{0,40}}(not |un)supported",
            rf"unsupported.{{0,30}}{_MEDIA}",
        ],
        "OpenAI": ["image_url is only supported", "invalid_image", "image_parse_error", "invalid image"],
        "Anthropic": [
            "could not process (image|pdf)",
            "image (dimensions )?exceeds?",
            "pdf specified (was not valid|is password)",
            r"maximum of \d+ pdf pages",
        ],
        "Google": [
            "image input modality is not enabled",
            "unable to process input image",
            "document has no pages",
        ],
        "DeepSeek": ["unknown variant .(image_url|file)"],
        "Groq": [r"content.? must be a string"],
        "vLLM, SGLang": ["not a multimodal model", r"at most \d+ image", "unknown part type: (file|image)"],
        "llama.cpp": ["provide the mmproj", r"unsupported content\[\]\.type"],
        "LM Studio": ["must have a 'type' field that is either"],
        "Ollama": ["missing data required for image input"],
        "OpenRouter": ["no endpoints found that support (image|file)"],
        "Cerebras": ["only 'text' content type"],
        "Moonshot": ["invalid part type"],
    }
)

# Refusals of attachments that fault one file, so that the model may still take others.
BAD_FILE = _any_of(
    {
        "Many": [
            "(could not|unable to|failed to) (process|decode|load|parse) (the |input )?(image|pdf)",
            "(image|pdf|document)( size| dimensions)? (exceeds?|is too (large|small))",
        ],
        "OpenAI": ["image_parse_error", "invalid.image", "uploaded an unsupported image"],
        "Anthropic": ["pdf specified (was not valid|is password)", r"maximum of \d+ pdf pages"],
        "Google": ["document has no pages"],
    }
)

# The model wrote a call that the server could not parse. Another sample usually passes.
BAD_SAMPLE = _any_of(
    {"Groq": ["tool_use_failed", "output_parse_failed"], "Bedrock": ["invalid sequence as part of ToolUse"]}
)

BAD_KEY = _any_of(
    {
        "Anthropic": ["authentication_error", "permission_error"],
        "Google": ["api.key.(not.valid|invalid)"],
        "OpenAI, xAI": ["(invalid|incorrect).api.key"],
    }
)

# For an error inside a stream, which has no status to go by.
BAD_REQUEST = _any_of(
    {
        "Many": ["invalid.(request|argument|prompt)", "not_found", "content_filter", "_policy"],
        "Bedrock": ["validationException"],
    }
)

# Faults that a shorter request would have too.
NOT_ABOUT_SIZE = _any_of(
    {
        "A setting": [
            "(unknown|unsupported|unrecognized).(parameter|argument|field|value|request argument)",
            "not support|extra inputs are not permitted",
            "temperature|top_[pk]|tool_choice|response_format|reasoning.effort|schema",
        ],
        "The history": ["tool_(call|use)_id|signature|must alternate|reasoning_content"],
        "Moderation": [
            "content.(filter|policy|management|exists risk)|data_?inspection|(unsafe|sensitive) content"
        ],
    }
)
