"""What is known of models' sizes beside genai-prices' data. Names are in lower case."""

PRICE_LISTS = {
    "openai-responses": "openai",
    "gemini": "google",
    "vertex": "google",
    "anthropic-vertex": "google",
    "bedrock": "aws",
    "xai": "x-ai",
    "moonshot": "moonshotai",
}
"""The providers that genai-prices knows by another name."""

WINDOWS = {
    name: tokens
    for tokens, names in {
        128_000: "gpt-4o gpt-4o-mini gpt-4-turbo o1-mini mistral-large-latest",
        200_000: "o1 o3 o3-mini o4-mini claude-sonnet-4-6 claude-3-5-sonnet claude-3-opus claude-3-haiku",
        1_048_576: "gemini-2.0-flash gemini-2.0-pro gemini-1.5-flash",
        2_097_152: "gemini-1.5-pro",
        131_072: "llama3.1 llama3.2 llama3.3",
        64_000: "deepseek-chat deepseek-coder deepseek-reasoner",
        262_144: "mistral-large-2512",
        32_000: "mistral-large-2402",
    }.items()
    for name in names.split()
}
"""Windows by name. They win over genai-prices."""

FAMILIES = (
    # OpenAI
    (r"gpt-6[\d.]*-(astra|sol|terra|luna)|gpt-daybreak-blue", 1_050_000),
    (r"gpt-[5-9](?![\d.]*-(image|search))|gpt-(daybreak|rosalind)|(gpt-)?chat-latest", 400_000),
    # Anthropic
    (r"claude-(fable|mythos)|claude-(opus|sonnet|haiku)-[5-9]", 1_000_000),
    (r"claude-(opus|sonnet|haiku)-4", 200_000),
    # Google
    (r"gemini-(2\.5|[3-9][\d.]*)-(pro|flash)(?!.*(image|live|tts|audio))", 1_048_576),
    (r"gemini-(pro|flash|flash-lite)-latest", 1_048_576),
    (r"gemma-?3-(4|12|27)b", 131_072),
    # Mistral
    (r"mistral-(medium|small)-latest|ministral-(8|14)b-latest|devstral-(\w+-)?latest", 262_144),
    (r"mistral-medium-3[.-]5", 262_144),
    (r"mistral-medium-(3|250[58])|mistral-small-(3\.[12]|250[36])|(open-)?mistral-nemo", 131_072),
    (r"(ministral|magistral|pixtral|devstral|codestral)-(?!embed)", 128_000),
    (r"(open-)?mixtral-8x22b", 65_536),
    (r"(open-)?(mixtral-8x7b|mistral-saba)|mistral-small-24b", 32_768),
    # Meta
    (r"(meta-)?llama-?(v?3[.p][123]|4)-", 131_072),
    # DeepSeek
    (r"deepseek-v4", 1_000_000),
    # Alibaba
    (r"qwen3-coder-(plus|flash)|qwen-(plus|flash)", 1_000_000),
    (r"qwen(3[.p]\d|[3-9])-(max|plus|flash)", 262_144),
    (r"qwen-turbo", 131_072),
    (r"qwen-max", 32_768),
    # Moonshot
    (r"kimi-k[3-9]", 1_000_000),
    (r"kimi-k2[.p][5-9]", 262_144),
    # MiniMax
    (r"minimax-m1", 1_000_000),
    (r"minimax-m2", 204_800),
    # z.ai
    (r"(zai-)?glm-5[.p-][2-9]", 1_000_000),
    (r"(zai-)?glm-(5|4[.p][67](?!v))", 200_000),
    (r"glm-4[.p](5(?!v)|6v)", 128_000),
    (r"glm-4[.p]5v", 64_000),
    # xAI
    (r"grok-4", 256_000),
)
"""Windows by how a name starts, for a model of which genai-prices has none. The first match counts.

Where a family's members differ, its row has the smallest of their windows.
"""

INPUT_CAPS = (
    (r"gpt-([5-9]|daybreak|rosalind|chat)|chat-latest", 400_000, 272_000),
    (r"gpt-([5-9]|daybreak)", 1_050_000, 922_000),
)
"""Models that keep part of their window for the reply, however short: how the name starts, the largest
window that the row is for, and the most input. The first match counts."""
