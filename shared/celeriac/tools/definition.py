"""Turns Python functions into tools that a model can call."""

import functools
import inspect
import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypedDict, Unpack, overload

from celeriac._support.awaiting import wait
from celeriac.errors import ConfigError
from celeriac.messages import ToolSchema
from celeriac.tools.context import ToolContext

if TYPE_CHECKING:
    from celeriac.tools.signatures import Signature

DEFAULT_TIMEOUT = 3600
"""Seconds for one attempt, unless a tool sets its own."""
TOOL_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_-]{0,63}")
"""The names that every provider accepts."""


class ToolOptions(TypedDict, total=False):
    """The keyword arguments of `tool`, which explains them."""

    name: str | None
    description: str | None
    parameters: dict[str, Any] | None
    idempotent: bool
    timeout: float | None
    max_output_chars: int | None
    retries: int
    queue: str | None
    max_concurrency: int | None
    requires_approval: bool


def _whole(value: Any, least: int) -> bool:
    return type(value) is int and value >= least


_RULES: dict[str, tuple[str, Callable[[Any], bool]]] = {
    "name": ("text", lambda v: v is None or isinstance(v, str)),
    "description": ("text", lambda v: v is None or isinstance(v, str)),
    "parameters": ("a JSON Schema, as a dict", lambda v: v is None or isinstance(v, dict)),
    "idempotent": ("True or False", lambda v: isinstance(v, bool)),
    "timeout": (
        "a number of seconds above 0, or None",
        lambda v: v is None or (type(v) in (int, float) and 0 < v < math.inf),
    ),
    "max_output_chars": ("a whole number above 0", lambda v: v is None or _whole(v, 1)),
    "retries": ("a whole number, 0 or more", lambda v: _whole(v, 0)),
    "queue": (
        "up to 64 letters, digits and _ . -",
        lambda v: v is None or (isinstance(v, str) and bool(re.fullmatch(r"[\w.-]{1,64}", v, re.ASCII))),
    ),
    "max_concurrency": ("a whole number above 0", lambda v: v is None or _whole(v, 1)),
    "requires_approval": ("True or False", lambda v: isinstance(v, bool)),
}


class Tool:
    """A function, and how to offer and run it. `tool` makes one, and explains the options.

    Each option is an attribute, and `function` is the function. Calling a tool calls the function
    directly, with no check of arguments, time-out or retry.
    """

    def __init__(self, function: Callable[..., Any], **options: Unpack[ToolOptions]) -> None:
        if isinstance(function, Tool):
            options = function._options | options
            function = function.function
        if not callable(function):
            hint = f": write @tool(name={function!r})" if isinstance(function, str) else ""
            raise ConfigError(f"A tool must be a function, not {type(function).__name__}{hint}")
        inner = function
        while isinstance(inner, functools.partial):
            inner = inner.func
        functools.update_wrapper(self, function, updated=())
        self.function: Callable[..., Any] = function
        self._options: ToolOptions = options
        name = options.get("name")
        self.name: str = str(getattr(inner, "__name__", type(inner).__name__)) if name is None else name
        _check(self.name, dict(options))
        self.idempotent = options.get("idempotent", False)
        self.timeout = options.get("timeout", DEFAULT_TIMEOUT)
        self.max_output_chars = options.get("max_output_chars")
        self.retries = options.get("retries", 0)
        self.queue = options.get("queue")
        self.max_concurrency = options.get("max_concurrency")
        self.requires_approval = options.get("requires_approval", False)
        self.is_async: bool = (
            inner.is_async
            if isinstance(inner, Tool)
            else any(map(inspect.iscoroutinefunction, (inner, type(inner).__call__)))
        )

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Call the function directly."""
        return self.function(*args, **kwargs)

    def __get__(self, instance: object, owner: type | None = None) -> "Tool":
        """A decorated method, read from an instance, is a tool bound to that instance."""
        if instance is None or not inspect.isfunction(self.function):
            return self
        return Tool(self.function.__get__(instance, owner), **self._options)

    def __repr__(self) -> str:
        return f"<Tool {self.name}>"

    @functools.cached_property
    def _signature(self) -> "Signature":
        # Read on first use: at decoration, the types that string annotations name may not exist yet.
        from celeriac.tools.signatures import Signature

        return Signature(self.name, self.function, self._options.get("parameters"))

    @property
    def description(self) -> str:
        """What the model is told: the `description` option, or else the docstring."""
        given = self._options.get("description")
        return self._signature.description if given is None else given

    @property
    def parameters(self) -> dict[str, Any]:
        """The JSON Schema of the arguments. Raises `ConfigError` if the signature has none."""
        return self._signature.schema

    @functools.cached_property
    def schema(self) -> ToolSchema:
        """The name, description and parameters, as a provider gets them."""
        return ToolSchema(self.name, self.description, self.parameters)

    def bind(self, arguments: dict[str, Any], context: ToolContext) -> Callable[[], Any]:
        """Check a model's arguments, and return the call, ready to be made.

        Args:
            arguments: The JSON object that the model sent.
            context: The value for any parameter annotated with `ToolContext`.

        Returns:
            A function of no arguments. An async tool's returns a coroutine.

        Raises:
            ToolError: If the arguments are invalid. Its message tells the model what to change.
        """
        args, kwargs = self._signature.bind(arguments, context)
        call = functools.partial(self.function, *args, **kwargs)
        return call if self.is_async else functools.partial(_finish, call)


def _finish(call: Callable[[], Any]) -> Any:
    """A plain decorator around an async function hides it until the call returns a coroutine."""
    result = call()
    return wait(result) if inspect.isawaitable(result) else result


def _check(name: str, options: dict[str, Any]) -> None:
    for option, value in options.items():
        if option not in _RULES:
            from difflib import get_close_matches

            nearest = get_close_matches(option, _RULES, 1, 0)[0]
            raise ConfigError(f"Tool {name!r}: unknown option {option!r}. The nearest is {nearest!r}")
        expected, holds = _RULES[option]
        if not holds(value):
            raise ConfigError(f"Tool {name!r}: {option} must be {expected}, not {value!r}")
    if not TOOL_NAME.fullmatch(name):
        raise ConfigError(
            f"Tool {name!r}: a name has up to 64 ASCII letters, digits, _ and -, and starts with a letter "
            "or _. Give it one with tool(name=...)"
        )


@overload
def tool(function: Callable[..., Any], /, **options: Unpack[ToolOptions]) -> Tool: ...
@overload
def tool(**options: Unpack[ToolOptions]) -> Callable[[Callable[..., Any]], Tool]: ...
def tool(
    function: Callable[..., Any] | None = None, /, **options: Unpack[ToolOptions]
) -> Tool | Callable[[Callable[..., Any]], Tool]:
    """Make a tool: `@tool`, `@tool(timeout=30)` or `tool(function, name="find")`.

    An agent also takes a bare function, so this is needed only for options. The model is told the
    function's name, docstring and parameters. It gets a returned string as it is, an `Attachment` as an
    image or a PDF, and any other value as JSON. The tool can still be called like the function.

        @tool(idempotent=True, timeout=30)
        def search(query: str, limit: int = 5) -> list[str]:
            '''Search the catalogue.'''

    Args:
        function: A plain or async function, a bound method, a callable object or a `functools.partial`.
            Given a `Tool`, the result is a copy with these options on top of its own.
        name: What the model calls it: up to 64 ASCII letters, digits, `_` and `-`, starting with a letter
            or `_`. By default, the function's name.
        description: What the model is told about it. By default, the docstring.
        parameters: A JSON Schema to offer and to check arguments with, in place of the one from the
            signature. The function then takes `**arguments`.
        idempotent: Whether a call is safe to repeat when its outcome is unknown, as after a worker's
            death. By default it is not, and the model is told that the outcome is unknown.
        timeout: Seconds for one attempt, 3600 by default. None sets no limit.
        retries: How often to repeat a call that raised anything but `ToolError`, 0 by default. A call that
            timed out is repeated only if the tool is idempotent.
        max_output_chars: Longer output reaches the model as its head and tail, and is stored whole. By
            default, the agent's `max_tool_output_chars`.
        queue: Sends the calls to the queue `<namespace>.<queue>`, so that chosen workers can take them.
            By default, `tools`.
        max_concurrency: The most calls that run at once across all workers. By default, any number.
        requires_approval: Whether each call waits for a person's decision. By default it does not.

    Returns:
        The `Tool`, or with no function, a decorator that makes one.

    Raises:
        ConfigError: If an option is unknown or invalid, or `function` cannot be called. A fault in the
            signature shows later, when an agent loads the tool.
    """
    return functools.partial(Tool, **options) if function is None else Tool(function, **options)


def as_tools(obj: object) -> list[Tool]:
    """The tools in a function, a `Tool`, or a list of them. Each is checked, so that faults show at start.

    Raises:
        ConfigError: If `obj` is anything else, or a signature has no JSON Schema.
    """
    if isinstance(obj, list | tuple):
        return [found for item in obj for found in as_tools(item)]
    if not callable(obj) or inspect.isclass(obj):
        what = f"the class {obj.__name__}" if inspect.isclass(obj) else type(obj).__name__
        raise ConfigError(f"A tool must be a function or a list of functions, not {what}")
    found = obj if isinstance(obj, Tool) else Tool(obj)
    _ = found.schema
    return [found]
