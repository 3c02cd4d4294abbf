"""The settings of an agent, after spellings and shorthands are resolved."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Price(Section):
    """US dollars per million tokens."""

    input: float
    output: float


class ModelConfig(Section):
    provider: str
    name: str
    base_url: str | None = None
    api_key_env: str | None = None
    context_window: int | None = None
    stream: bool = True
    headers: dict[str, str] = Field(default_factory=dict, repr=False)
    options: dict[str, Any] = Field(default_factory=dict)
    connect_timeout: float = 10
    read_timeout: float = 600
    max_retries: int = 6
    max_concurrency: int | None = None
    requests_per_minute: int | None = None
    price: Price | None = None


class Limits(Section):
    max_tool_calls: int = 100
    max_parallel_tools: int = 1
    max_total_tokens: int | None = None
    max_cost: float | None = None
    timeout_seconds: float | None = None


class SummaryConfig(Section):
    model: ModelConfig | None = None
    max_tokens: int = 1024
    prompt_max_tokens: int = 8000
    prompt: str | None = None
    prompt_template: str | None = None
    label: str = "context_summarize"
    placement: Literal["tool_pair", "system"] | None = None


class CompactConfig(Section):
    min_text_chars: int = 2000
    min_tool_result_chars: int = 200


class ContextConfig(Section):
    strategy: Literal["summarize", "sliding-window", "compact", "custom", "none"] = "summarize"
    window_tokens: int = 0
    summarize_threshold: float = 0.8
    trigger_tokens: int | None = None
    target_tokens: int | None = None
    preserve_recent_turns: int = 5
    max_turns: int = 20
    compress: str | None = None
    token_counter: str | None = None
    chars_per_token: float = 4
    recall: bool | None = None
    identifier_ledger: bool = True
    summary: SummaryConfig = SummaryConfig()
    compact: CompactConfig = CompactConfig()


class Threshold(Section):
    min_chars: int


class McpServer(Section):
    """One server: `command` for stdio, or `url` for streamable HTTP."""

    name: str
    command: str | None = None
    args: tuple[str, ...] = ()
    env: dict[str, str] = Field(default_factory=dict, repr=False)
    url: str | None = None
    headers: dict[str, str] = Field(default_factory=dict, repr=False)


class Agent(Section):
    id: str
    name: str | None = None
    instructions: str = ""
    model: ModelConfig
    fallback_models: tuple[ModelConfig, ...] = ()
    tools: tuple[str, ...] = ()
    mcp_servers: tuple[McpServer, ...] = ()
    hooks: tuple[str, ...] = ()
    delegates: tuple[str, ...] = ()
    output: str | None = None
    output_repairs: int = 2
    loop_guard: bool = False
    limits: Limits = Limits()
    context: ContextConfig = ContextConfig()
    compress_tool_results: Threshold | None = None
    max_tool_output_chars: int | None = None
    preserve_reasoning_as_text: bool = False
    compress_reasoning_text: Threshold | None = Threshold(min_chars=1200)

    @property
    def summary_model(self) -> ModelConfig:
        return self.context.summary.model or self.model
