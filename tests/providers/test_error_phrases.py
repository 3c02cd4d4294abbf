"""Each server's own words for a fault, as its docs and bug reports give them."""

import pytest

from celeriac_tasks.providers.wire.failures import rejection

OVERFLOWS = [
    (400, "<400> InternalError.Algo.InvalidParameter: Range of input length should be [1, 204800]"),
    (400, "Cannot truncate prompt with n_keep (15028) >= n_ctx (7424)"),
    (400, "Trying to keep the first 9000 tokens when context the overflows."),
    (400, "max_tokens must be at least 1, got -140900."),
    (400, "'max_tokens' is too large: 2000. This model's maximum context length is 4096 tokens"),
    (400, "invalid params, context window exceeds limit (2013)"),
    (400, "Input length (160062 tokens) exceeds the maximum allowed length (59862 tokens)."),
    (400, "The input (12345 tokens) is longer than the model's context length (8192 tokens)."),
    (400, "Input length 140000 exceeds the maximum allowed input length of 131040 tokens."),
    (400, "This model's maximum prompt length is 131072 but the request contains 537812 tokens."),
    (400, "Invalid request: Your request exceeded model token limit: 262144"),
    (400, "Prompt exceeds max length"),
    (400, "Prompt 超长"),
    (400, "litellm.ContextWindowExceededError: litellm.BadRequestError"),
    (400, "prompt too long; exceeded max context length by 100 tokens"),
    (400, "Please reduce the length of the messages or completion."),
    (422, "Input validation error: `inputs` tokens + `max_new_tokens` must be <= 8193."),
    (500, "input length too long"),
]
THROTTLES = [
    (429, "Allocated quota exceeded, please increase your quota limit.", "insufficient_quota"),
    (429, "You exceeded your current quota. See model-studio/error-code#token-limit", "insufficient_quota"),
    (
        429,
        "You exceeded your current quota, please check your plan and billing details.",
        "RESOURCE_EXHAUSTED",
    ),
    (429, "Rate limit exceeded: free-models-per-day. Add 10 credits to unlock 1000 requests per day"),
]
GONE = [
    (429, "You exceeded your current quota", "insufficient_quota"),
    (429, "Your team has either used all available credits or reached its monthly spending limit."),
    (429, "Your account is suspended, please recharge", "exceeded_current_quota_error"),
    (429, "Insufficient balance or no resource package. Please recharge.", "1113"),
    (400, "Your credit balance is too low to access the Anthropic API."),
    (400, "You have reached your specified API usage limits."),
    (400, "Budget has been exceeded! Current cost: 11, Max budget: 10"),
    (400, "Access denied, please make sure your account is in good standing.", "Arrearage"),
    (403, "Key limit exceeded"),
    (402, "Payment required to access this resource."),
    (500, "insufficient balance (1008)"),
    (400, "The model `x` has been decommissioned and is no longer supported.", "model_decommissioned"),
    (400, "x/y is not a valid model ID"),
    (400, "Model Not Exist"),
    (404, "model: claude-2.1"),
    (410, "This model version has reached the end of its life."),
]
ATTACHMENTS = [
    (404, "No endpoints found that support image input"),
    (400, "qwen is not a multimodal model"),
    (400, "this model does not support image input"),
    (400, "Multimodal data provided, but model does not support multimodal requests."),
    (500, "image input is not supported - hint: if this is unexpected, you may need to provide the mmproj"),
    (400, "Failed to deserialize: messages[0]: unknown variant `image_url`, expected `text`"),
    (400, "Invalid content type. image_url is only supported by certain models."),
    (400, "This model doesn't support documents."),
    (400, "messages.0.content.1.image.source.base64: image exceeds 5 MB maximum"),
]
EXPLAINED = [
    (400, "Unsupported parameter: 'top_k'"),
    (400, "Unsupported value: 'temperature' does not support 0 with this model."),
    (400, "Content Exists Risk"),
    (400, "Incorrect API key provided"),
]
UNEXPLAINED = [(400, "Provider returned error"), (400, ""), (422, "Bad input")]
TABLES = {
    ("overflow", "service"): OVERFLOWS,
    ("throttled", "service"): THROTTLES,
    ("fatal", "model"): GONE,
    ("fatal", "attachment"): ATTACHMENTS,
    ("fatal", "service"): EXPLAINED,
    ("fatal", "unexplained"): UNEXPLAINED,
}


@pytest.mark.parametrize(("case", "meaning"), [(case, key) for key, rows in TABLES.items() for case in rows])
def test_servers_words_are_understood(case, meaning):
    status, message, *code = case
    error = rejection({"error": {"message": message, "code": next(iter(code), None)}}, status)
    assert (error.kind, error.source) == meaning


def test_anthropics_spend_limit_is_no_rate_limit():
    details = {"error_code": "enforced_spend_limit_reached"}
    error = rejection({"error": {"type": "rate_limit_error", "message": "No", "details": details}}, 429)
    assert (error.kind, error.source, error.about_key) == ("fatal", "model", False)
