"""The sections of an agent's settings, after spellings and shorthands are resolved."""

import re
from collections.abc import Callable
from typing import Any, Literal, Self, get_args

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ModelWrapValidatorHandler,
    ValidationInfo,
    field_validator,
    model_validator,
)

from celeriac._support.imports import name_of
from celeriac.config.values import (
    Amount,
    Count,
    Flag,
    Function,
    Headers,
    Id,
    Importable,
    Name,
    Positive,
    ProviderName,
    Quantity,
    Seconds,
    Share,
    Url,
    VariableName,
    choose,
    flag,
)
from celeriac.tools import DEFAULT_TIMEOUT, TOOL_NAME
from celeriac.tools.run_headers import is_well_formed, mentions_deps

Strategy = Literal["summarize", "sliding-window", "compact", "custom", "none"]
Placement = Literal["tool_pair", "system"]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    def given(self) -> dict[str, Any]:
        """The settings that were set, from which an equal section can be built."""
        return {key: value for key, value in self if key in self.model_fields_set}


class Clash(ValueError):
    """Settings that are each valid, but not together. `key` is the one to point at."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"{key} {problem}")
        self.key = key
        self.problem = problem


class Price(Section):
    """US dollars per million tokens."""

    input: Amount
    output: Amount


class ModelConfig(Section):
    """A model, and how to reach it."""

    provider: ProviderName
    """A built-in provider or `module:Class`. A class that is given as an object reads as its name."""
    name: Name
    base_url: Url | None = None
    api_key_env: VariableName | None = None
    context_window: Positive | None = None
    stream: Flag = True
    headers: Headers = Field(default_factory=dict, repr=False)
    options: dict[str, Any] = Field(default_factory=dict)
    connect_timeout: Quantity = 10
    read_timeout: Quantity = 600
    max_retries: Count = 6
    retry_seconds: Seconds = 3600
    """How long an outage is waited out after the retries. 0 where `max_retries` is given and this is not."""
    max_concurrency: Positive | None = None
    requests_per_minute: Positive | None = None
    tokens_per_minute: Positive | None = None
    price: Price | None = None

    _adapter: Callable[..., Any] | None = None
    """The provider, if it was given as an object."""

    @model_validator(mode="wrap")
    @classmethod
    def _keeps_a_provider_class(cls, data: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        adapter = data.get("provider") if isinstance(data, dict) else None
        if not callable(adapter):
            return handler(data)
        # Brackets, as in `<locals>`, have no place in a provider's name.
        model = handler({**data, "provider": re.sub(r"[^\w.:-]", "", name_of(adapter))})
        model._adapter = adapter
        return model

    @model_validator(mode="before")
    @classmethod
    def _counted_retries_end(cls, data: Any) -> Any:
        if isinstance(data, dict) and "max_retries" in data and "retry_seconds" not in data:
            return {**data, "retry_seconds": 0}
        return data

    @field_validator("headers")
    @classmethod
    def _is_the_same_for_every_run(cls, headers: dict[str, str]) -> dict[str, str]:
        if mentions_deps(headers):
            raise ValueError("cannot use {{deps.KEY}}: that works only in the headers of an MCP server")
        return headers

    @property
    def adapter(self) -> str | Callable[..., Any]:
        """The provider as it was given: its name, or the class."""
        return self._adapter or self.provider

    def given(self) -> dict[str, Any]:
        return {**super().given(), "provider": self.adapter}


class Limits(Section):
    """A run's budget. `submit` can override each limit."""

    max_tool_calls: Count = 100
    max_parallel_tools: Positive = 1
    max_total_tokens: Positive | None = None
    max_cost: Quantity | None = None
    timeout_seconds: Quantity | None = None


class SummaryConfig(Section):
    model: ModelConfig | None = None
    max_tokens: Positive = 1024
    prompt_max_tokens: Positive = 8000
    prompt: str | None = None
    prompt_template: str | None = None
    label: Name = "context_summarize"
    placement: Placement | None = None
    ahead: bool = True

    @field_validator("placement", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return choose(value, get_args(Placement))

    @field_validator("label")
    @classmethod
    def _names_a_tool(cls, value: str) -> str:
        if not TOOL_NAME.fullmatch(value):
            raise ValueError("is sent as a tool's name, so it takes up to 64 ASCII letters, digits, _ and -")
        return value

    @field_validator("prompt_template")
    @classmethod
    def _shows_the_conversation(cls, value: str | None) -> str | None:
        if value and not re.search(r"\{\{\s*conversation\s*\}\}", value):
            raise ValueError("must contain {{conversation}}, where the text to summarize goes")
        return value


class CompactConfig(Section):
    min_text_chars: Positive = 2000
    min_tool_result_chars: Positive = 200


class ContextConfig(Section):
    strategy: Strategy = "summarize"
    window_tokens: Count = 0
    summarize_threshold: Share = 0.8
    trigger_tokens: Positive | None = None
    target_tokens: Positive | None = None
    preserve_recent_turns: Count = 5
    max_turns: Positive = 20
    slide_by: Positive = 1
    compress: Function | None = None
    token_counter: Importable | None = None
    chars_per_token: Quantity = 4
    recall: Flag | None = None
    identifier_ledger: Flag = True
    summary: SummaryConfig = SummaryConfig()
    compact: CompactConfig = CompactConfig()

    @field_validator("strategy", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return choose(value, get_args(Strategy))

    @model_validator(mode="after")
    def _agrees(self) -> Self:
        if self.strategy == "custom" and not self.compress:
            raise Clash("strategy", "is custom, which needs `compress: module:function` beside it")
        if self.compress and "strategy" not in self.model_fields_set:
            raise Clash("compress", "needs `strategy: custom` beside it")
        if self.slide_by > self.max_turns:
            raise Clash("slide_by", f"is above max_turns, which is {self.max_turns}")
        trigger = self.trigger_tokens or round(self.window_tokens * self.summarize_threshold)
        if self.strategy != "none" and 0 < trigger < (self.target_tokens or 0):
            raise Clash(
                "target_tokens", f"is above the trigger of {trigger} tokens, so nothing would be freed"
            )
        return self


class Threshold(Section):
    min_chars: Count


class McpServer(Section):
    """One server: `command` for stdio, or `url` for streamable HTTP."""

    name: Id
    type: Literal["stdio", "http"] | None = None
    """Only checked. Servers' own instructions often include it."""
    command: Name | None = None
    args: tuple[str, ...] = ()
    env: dict[str, str] = Field(default_factory=dict, repr=False)
    cwd: str | None = None
    url: Url | None = None
    headers: Headers = Field(default_factory=dict, repr=False)
    tools: tuple[Name, ...] | None = None
    """The server's tools to offer. None offers all."""
    prefix: str = ""
    timeout: Quantity = DEFAULT_TIMEOUT
    connect_timeout: Quantity = 60
    idempotent: bool | tuple[Name, ...] = False
    requires_approval: bool | tuple[Name, ...] = False
    disabled: Flag = Field(default=False, exclude=True)
    """An agent leaves such a server out."""

    @field_validator("headers")
    @classmethod
    def _has_whole_placeholders(cls, headers: dict[str, str]) -> dict[str, str]:
        for name, value in headers.items():
            if not is_well_formed(value):
                raise ValueError(f"has an unfinished placeholder in {name}: write {{{{deps.KEY}}}}")
        return headers

    @field_validator("type", mode="before")
    @classmethod
    def _transport(cls, value: Any) -> Any:
        value = choose(value, ("stdio", "http", "streamable-http"))
        return "http" if value == "streamable-http" else value

    @field_validator("idempotent", "requires_approval", mode="before")
    @classmethod
    def _all_or_some(cls, value: Any) -> Any:
        if not isinstance(value := flag(value), bool | list | tuple):
            raise ValueError("must be true, false or a list of tool names")
        return value

    @field_validator("prefix")
    @classmethod
    def _starts_a_name(cls, value: str) -> str:
        if value and (len(value) > 32 or not TOOL_NAME.fullmatch(value)):
            raise ValueError("takes up to 32 ASCII letters, digits, _ and -, and starts with a letter or _")
        return value

    @field_validator("*", mode="before")
    @classmethod
    def _has_no_placeholder(cls, value: Any, info: ValidationInfo) -> Any:
        if info.field_name != "headers" and mentions_deps(value):
            raise ValueError(
                "cannot use {{deps.KEY}}: that works only in the values of an HTTP server's headers"
            )
        return value

    @model_validator(mode="after")
    def _has_one_transport(self) -> Self:
        if not self.command and not self.url:
            raise ValueError("needs `command` (stdio) or `url` (streamable HTTP)")
        given, others = ("command", ("url", "headers")) if self.command else ("url", ("args", "env", "cwd"))
        for key in others:
            if getattr(self, key):
                raise Clash(key, f"does not go with `{given}`")
        if self.type not in (None, "stdio" if self.command else "http"):
            raise Clash("type", f"does not go with `{given}`")
        return self
