"""`Agent`: what an entry of an agents file and a call in code both become."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

from pydantic import ValidationInfo, field_validator

from celeriac.config.nodes import LISTS, Fault, Node, from_code
from celeriac.config.sections import ContextConfig, Limits, McpServer, ModelConfig, Section, Threshold
from celeriac.config.shorthands import read_agent
from celeriac.config.spellings import own_name
from celeriac.config.values import Count, Flag, Function, Id, Importable, Positive, flag
from celeriac.errors import ConfigError

_MIN_CHARS = {"compress_tool_results": 500, "compress_reasoning_text": 1200}

_Mapping = Mapping[str, Any]
_Model = str | _Mapping | ModelConfig
_Function = str | Callable[..., Any]


class Agent(Section):
    """A model with its instructions, tools and limits.

        clerk = Agent(id="clerk", model="openai:gpt-6-sol", tools=[stock], limits={"max_tool_calls": 5})

    It takes the keys, shorthands and spellings of an agents file, and an object wherever the file
    takes `module:attribute`. `None` means a setting's default. An agent cannot be changed, but
    `model_copy` makes a variant.

    Workers find it by name, as in `celeriac worker my_agents:clerk`, and jobs are submitted to its id.

    Raises:
        ConfigError: A setting is wrong. The message names its key and the cause.
    """

    id: Id
    """What jobs are submitted to. Defaults to `name`."""
    name: str | None = None
    """A name for people, and for the agents that delegate to this one."""
    instructions: str = ""
    """The system prompt."""
    model: ModelConfig
    """`provider:name`, a well-known name, or a mapping. Defaults to `CELERIAC_MODEL`."""
    fallback_models: tuple[ModelConfig, ...] = ()
    """Tried in order when the model fails."""
    tools: tuple[Function, ...] = ()
    """The functions that the model may call."""
    mcp_servers: tuple[McpServer, ...] = ()
    """Servers whose tools the model may call too: a list, or a mapping by name."""
    hooks: tuple[Function, ...] = ()
    """Functions that a worker calls with each `Event`."""
    on_finish: Function | None = None
    """A function or Celery task that gets the `Result` of each run that ends, at least once."""
    delegates: tuple[Id, ...] = ()
    """The ids of the agents that this one may hand tasks to. An `Agent` given here is loaded with it."""
    output: Importable | None = None
    """The type that the answer must fit, such as a pydantic model."""
    output_repairs: Count = 2
    """How often the model is asked to correct an answer that does not fit `output`."""
    loop_guard: Flag = False
    """Whether to stop a model that keeps repeating its tool calls."""
    limits: Limits = Limits()
    """Each run's budget of tool calls, tokens, cost and time."""
    context: ContextConfig = ContextConfig()
    """How a long conversation is kept within the model's window."""
    compress_tool_results: Threshold | None = None
    """Replaces long tool results with a marker once the model has used them."""
    max_tool_output_chars: Positive | None = None
    """The most of one tool result that the model is shown."""
    preserve_reasoning_as_text: Flag = False
    """Whether reasoning that a provider cannot take back is sent as text."""
    compress_reasoning_text: Threshold | None = Threshold(min_chars=_MIN_CHARS["compress_reasoning_text"])
    """Shortens long reasoning that is sent as text."""

    _secrets: frozenset[str] = frozenset()
    """Secret values that variables put into these settings."""
    _team: tuple["Agent", ...] = ()
    """The delegates that were given as objects."""

    if TYPE_CHECKING:
        # The fields' types say what an agent holds. These say what it takes.
        def __init__(
            self,
            /,
            *,
            id: str | None = None,
            name: str | None = None,
            instructions: str | None = None,
            model: _Model | None = None,
            fallback_models: _Model | Sequence[_Model] | None = None,
            tools: _Function | Sequence[_Function | Sequence[_Function]] | None = None,
            mcp_servers: _Mapping | Sequence[_Mapping | McpServer] | None = None,
            hooks: _Function | Sequence[_Function] | None = None,
            on_finish: _Function | None = None,
            delegates: "str | Agent | Sequence[str | Agent] | None" = None,
            output: Any = None,
            output_repairs: int | None = None,
            loop_guard: bool | None = None,
            limits: _Mapping | Limits | None = None,
            context: _Mapping | ContextConfig | None = None,
            compress_tool_results: bool | _Mapping | Threshold | None = None,
            max_tool_output_chars: int | None = None,
            preserve_reasoning_as_text: bool | None = None,
            compress_reasoning_text: bool | _Mapping | Threshold | None = None,
            **other_spellings: Any,
        ) -> None: ...

    else:

        def __init__(self, /, **settings: Any) -> None:
            self._read_code(settings)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """A copy with some settings replaced: `clerk.model_copy(update={"model": "gpt-5.4-mini"})`.

        Args:
            update: Settings as `Agent` takes them. A section, such as `limits`, is replaced whole.
            deep: Whether to copy the settings that stay, too.

        Raises:
            ConfigError: A setting is wrong.
        """
        update = {own_name(key, Agent.model_fields) or key: value for key, value in (update or {}).items()}
        required: dict[str, Any] = {"id": self.id, "model": self.model}
        read = Agent(**required | update)
        changed = (read.model_fields_set - required.keys()) | (update.keys() & Agent.model_fields.keys())
        copy = super().model_copy(update={key: getattr(read, key) for key in changed}, deep=deep)
        if "delegates" in changed:
            copy._team = read._team
        return copy

    @classmethod
    def _from_file(cls, node: Node, default_model: Node | None) -> Self:
        """Raises `Fault`, which knows the line."""
        agent = cls.__new__(cls)
        agent._read(node, default_model)
        return agent

    def _read_code(self, settings: dict[str, Any]) -> None:
        team: list[Agent] = []
        for key, given in settings.items():
            if own_name(key, ["delegates"]) and isinstance(given, (Agent, *LISTS)):
                delegates = [given] if isinstance(given, Agent) else list(given)
                team += [each for each in delegates if isinstance(each, Agent)]
                settings[key] = [each.id if isinstance(each, Agent) else each for each in delegates]
        try:
            self._read(from_code(settings), model_from_environment(os.environ))
        except Fault as fault:
            label = settings.get("id") or settings.get("name")
            who = f"Agent {label[:80]!r}" if isinstance(label, str) else "Agent"
            raise ConfigError(f"{who}: {fault}") from None
        self._team = tuple(team)

    def _read(self, node: Node, default_model: Node | None) -> None:
        read_agent(node, type(self).model_fields, super().__init__, default_model)

    @field_validator(*_MIN_CHARS, mode="before")
    @classmethod
    def _switch(cls, value: Any, info: ValidationInfo) -> Any:
        value = flag(value)
        if value is True or value == {}:
            return {"min_chars": _MIN_CHARS[str(info.field_name)]}
        if not isinstance(value, bool | dict | Threshold | None):
            raise ValueError("must be true, false or {min_chars: N}")
        return value or None

    @property
    def summary_model(self) -> ModelConfig:
        """The model that writes this agent's summaries."""
        return self.context.summary.model or self.model


def model_from_environment(variables: Mapping[str, str], line: int = 0) -> Node | None:
    """The model of an agent that names none."""
    spec = variables.get("CELERIAC_MODEL", "").strip()
    return Node(spec, line, quoted=True, path="CELERIAC_MODEL") if spec else None
