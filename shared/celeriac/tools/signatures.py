"""Reads a function's signature and docstring into a JSON Schema, and checks arguments against it."""

import contextlib
import functools
import inspect
import json
import types
import typing
from collections.abc import Callable, Iterable
from inspect import Parameter
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model
from pydantic.fields import FieldInfo
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue

from celeriac.errors import ConfigError
from celeriac.tools.context import ToolContext, ToolError
from celeriac.tools.docstrings import read_docstring
from celeriac.tools.exact_numbers import has_long_number
from celeriac.tools.slips import Path, mended

_PROBLEMS_SHOWN = 5
_PROBLEM_CHARS = 300
# Decoding one value may bring another slip to light inside it.
_MENDING_ROUNDS = 3


class _InvalidError(Exception):
    """The arguments do not fit. Each problem has the path of a value, and what is wrong with it."""

    def __init__(self, problems: list[tuple[Path, str]]) -> None:
        self.problems = problems


class BrokenSchemaError(ToolError):
    """The fault is the schema's, so nothing is known of the arguments."""


class Signature:
    """What a model may pass to one function."""

    def __init__(self, name: str, function: Callable[..., Any], schema: dict[str, Any] | None) -> None:
        self._name = name
        try:
            source, self._fixed = _unwrap(function)
            if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
                raise ConfigError("it must return its result, not yield it")
            every = inspect.signature(function).parameters.values()
            names = {item.name for item in every} | _names_in(source)
            self.description, notes = read_docstring(_docstring(source), names)
            self._open = any(item.kind is Parameter.VAR_KEYWORD for item in every)
            self._named = [
                item.replace(annotation=_resolve(item, source, strict=schema is None))
                for item in every
                if item.kind not in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
                and item.name not in self._fixed
            ]
            self._contexts = {item.name for item in self._named if _is_context(item.annotation)}
            self._visible = [item for item in self._named if item.name not in self._contexts]
            self._validate: Callable[[dict[str, Any]], dict[str, Any]]
            self.schema = self._derive(notes) if schema is None else self._adopt(schema)
        except ConfigError as error:
            raise ConfigError(f"Tool {name!r}: {error}") from error.__cause__
        except Exception as error:
            raise ConfigError(f"Tool {name!r}: its signature cannot be read: {_first_line(error)}") from error

    def bind(self, arguments: dict[str, Any], context: ToolContext) -> tuple[list[Any], dict[str, Any]]:
        """The positional and keyword arguments of a call. Raises `ToolError` if the model's are invalid."""
        if taken := arguments.keys() & (self._contexts | self._fixed):
            raise self._refusal(f"{name}: no such argument" for name in sorted(taken))
        try:
            values = self._validate_mending(arguments) | dict.fromkeys(self._contexts, context)
        except ToolError:
            raise
        except Exception as error:  # The user's own validators run here too.
            raise self._refusal([f"{type(error).__name__}: {error}"]) from error
        by_position = [item for item in self._named if item.kind is Parameter.POSITIONAL_ONLY]
        return [values.pop(item.name, item.default) for item in by_position], values

    def _validate_mending(self, arguments: dict[str, Any]) -> dict[str, Any]:
        optional = self.schema["properties"].keys() - self.schema.get("required", ())
        for _ in range(1 + _MENDING_ROUNDS):
            try:
                return self._validate(arguments)
            except _InvalidError as error:
                problems = error.problems
            better = mended(arguments, (path for path, _ in problems), optional)
            if better == arguments:
                break
            arguments = better
        raise self._refusal(_problem(path, message) for path, message in problems)

    def _derive(self, notes: dict[str, str]) -> dict[str, Any]:
        if self._visible and self._visible[0].name == "self" and self._visible[0].annotation is Any:
            raise ConfigError("it is a method, so name it on an instance, as module:instance.method")
        try:
            self._model = _arguments_model(self._visible, self._open)
            schema = self._model.model_json_schema(schema_generator=_Untitled)
        except Exception as error:
            raise ConfigError(
                f"{_culprit(self._visible)} has a type with no JSON form: {_first_line(error)}"
            ) from error
        for name, note in notes.items():
            schema["properties"].get(name, {}).setdefault("description", note)
        self._takes_decimals = _mentions_decimal(self._model.__pydantic_core_schema__)
        self._validate = self._with_pydantic
        return schema

    def _with_pydantic(self, arguments: dict[str, Any]) -> dict[str, Any]:
        try:
            parsed = self._parse(arguments)
        except ValidationError as error:
            raise _InvalidError(
                [
                    (item["loc"], item["msg"].replace("Extra inputs are not permitted", "no such argument"))
                    for item in error.errors(include_url=False)
                ]
            ) from None
        values = dict(parsed.model_extra or {})
        for key, item in zip(self._model.model_fields, self._visible, strict=True):
            # A plain default is left to the function, so that a sentinel keeps its identity.
            if key in parsed.model_fields_set or not _has_plain_default(item):
                values[item.name] = getattr(parsed, key)
        return values

    def _parse(self, arguments: dict[str, Any]) -> BaseModel:
        if self._takes_decimals and has_long_number(arguments):
            # Pydantic's own JSON parser would round it.
            return self._model.model_validate(arguments, strict=False)
        try:
            # As JSON, so that strict types still take a date as text and a tuple as an array.
            return self._model.model_validate_json(json.dumps(arguments, ensure_ascii=False).encode())
        except (UnicodeEncodeError, TypeError):
            return self._model.model_validate(arguments)

    def _adopt(self, given: dict[str, Any]) -> dict[str, Any]:
        import jsonschema
        import referencing

        schema: dict[str, Any] = {"type": "object", "properties": {}} | json.loads(json.dumps(given))
        dialect = jsonschema.validators.validator_for(schema, default=jsonschema.Draft202012Validator)
        try:
            dialect.check_schema(schema)
        except jsonschema.SchemaError as error:
            problem = _problem(error.absolute_path, error.message)
            raise ConfigError(f"parameters is not a valid JSON Schema: {problem}") from None
        if schema["type"] != "object":
            raise ConfigError('parameters must have "type": "object"')
        if not self._open and (lost := schema["properties"].keys() - {item.name for item in self._visible}):
            raise ConfigError(f"the function has no parameter {min(lost)!r}; add it, or **arguments")
        # With an empty registry, a $ref is never fetched from the network.
        self._validator = dialect(schema, registry=referencing.Registry())
        self._validate = self._with_jsonschema
        return schema

    def _with_jsonschema(self, arguments: dict[str, Any]) -> dict[str, Any]:
        from referencing.exceptions import Unresolvable

        try:
            errors = list(self._validator.iter_errors(arguments))
        except Unresolvable as error:
            raise BrokenSchemaError(
                f"{self._name} cannot be used: its schema has a broken $ref {error.ref!r}"
            ) from None
        if errors:
            raise _InvalidError([(error.absolute_path, error.message) for error in errors])
        names = {item.name for item in self._visible}
        problems = [f"{key}: no such argument" for key in arguments if not self._open and key not in names]
        problems += [
            f"{item.name}: Field required"
            for item in self._visible
            if item.default is Parameter.empty and item.name not in arguments
        ]
        if problems:
            raise self._refusal(problems)
        # Such a function gets JSON's own types, and nothing derived from them.
        return dict(json.loads(json.dumps(arguments)) if has_long_number(arguments) else arguments)

    def _refusal(self, found: Iterable[str]) -> ToolError:
        problems = list(found)
        shown = [_shorten(problem) for problem in problems[:_PROBLEMS_SHOWN]]
        if len(problems) > len(shown):
            shown.append(f"and {len(problems) - len(shown)} more")
        takes = ", ".join(self.schema["properties"])
        return ToolError(
            f"Invalid arguments for {self._name}: {'; '.join(shown)}."
            + (f" It takes: {takes}." if takes else "")
        )


class _Untitled(GenerateJsonSchema):
    """Titles repeat the names beside them, and cost tokens in every request."""

    ignored_warning_kinds = {"skipped-choice", "non-serializable-default"}  # noqa: RUF012

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def generate(self, schema: Any, mode: Any = "validation") -> JsonSchemaValue:
        result = super().generate(schema, mode)
        for part in (result, *result.get("$defs", {}).values()):
            part.pop("title", None)
        return result

    def sort(self, value: JsonSchemaValue, parent_key: str | None = None) -> JsonSchemaValue:
        return value

    def encode_default(self, dft: Any) -> Any:
        from pydantic_core import PydanticSerializationError

        encoded = super().encode_default(dft)
        try:
            json.dumps(encoded, allow_nan=False)
        except ValueError as error:
            raise PydanticSerializationError("infinity has no JSON form") from error
        return encoded


def _arguments_model(parameters: list[Parameter], takes_more: bool) -> type[BaseModel]:
    # Fields are numbered, with the real names as aliases: `_id` or `model_config` cannot name a field.
    fields: dict[str, Any] = {}
    for index, item in enumerate(parameters):
        annotation: Any = typing.Optional[item.annotation] if item.default is None else item.annotation  # noqa: UP045
        if isinstance(item.default, FieldInfo):
            annotation = Annotated[annotation, item.default]
        field = FieldInfo.from_annotation(annotation)
        alias = Field(validation_alias=field.alias or item.name)
        default = item.default if _has_plain_default(item) else ...
        fields[f"celeriac_{index}"] = (
            Annotated[annotation, alias] if default is ... else (Annotated[annotation, alias], default)
        )
    return create_model(
        "Arguments", __config__=ConfigDict(extra="allow" if takes_more else "forbid"), **fields
    )


def _has_plain_default(item: Parameter) -> bool:
    return item.default is not Parameter.empty and not isinstance(item.default, FieldInfo)


def _culprit(parameters: list[Parameter]) -> str:
    for item in parameters:
        try:
            _arguments_model([item], False).model_json_schema(schema_generator=_Untitled)
        except Exception:
            return f"parameter {item.name!r}"
    return "a parameter"


def _unwrap(function: Any) -> tuple[Any, set[str]]:
    """The function whose annotations and docstring apply, and the names that partials have fixed."""
    fixed: set[str] = set()
    while isinstance(function := inspect.unwrap(function), functools.partial):
        fixed |= function.keywords.keys()
        function = function.func
    return function, fixed


def _resolve(item: Parameter, source: Any, *, strict: bool) -> Any:
    """One annotation at a time, so that a return type imported only for type checkers does no harm."""
    if item.annotation is Parameter.empty:
        return Any
    body = source if inspect.isroutine(source) else inspect.unwrap(type(source).__call__)
    scope = {"ToolContext": ToolContext} | getattr(body, "__globals__", {})
    with contextlib.suppress(TypeError, ValueError):
        scope |= inspect.getclosurevars(body).nonlocals
    holder = types.SimpleNamespace(__annotations__={"it": item.annotation})
    try:
        return typing.get_type_hints(holder, scope, include_extras=True)["it"]
    except Exception as error:
        if not strict:
            return Any
        raise ConfigError(
            f"the type of parameter {item.name!r} cannot be resolved ({error}); define or import it at the "
            "top level of the module"
        ) from None


def _is_context(annotation: Any) -> bool:
    if typing.get_origin(annotation) in (Annotated, typing.Union, types.UnionType):
        return any(map(_is_context, typing.get_args(annotation)))
    return annotation is ToolContext


def _docstring(source: Any) -> str:
    if not inspect.isroutine(source) and type(source).__call__.__doc__:
        source = type(source).__call__
    return inspect.getdoc(source) or ""


def _names_in(source: Any) -> set[str]:
    """Its parameters as a docstring may write them, with those that a partial has fixed."""
    with contextlib.suppress(TypeError, ValueError):
        return {stars + name for name in inspect.signature(source).parameters for stars in ("", "*", "**")}
    return set()


def _mentions_decimal(core_schema: Any) -> bool:
    if isinstance(core_schema, dict):
        return core_schema.get("type") == "decimal" or _mentions_decimal(list(core_schema.values()))
    return isinstance(core_schema, list | tuple) and any(map(_mentions_decimal, core_schema))


def _problem(path: Iterable[str | int], message: str) -> str:
    place = ".".join(map(str, path))
    return f"{place}: {message}" if place else message


def _shorten(text: str) -> str:
    """A message may quote a huge value before it says what is wrong, so both ends are kept."""
    half = _PROBLEM_CHARS // 2
    return text if len(text) <= _PROBLEM_CHARS else f"{text[:half]} ... {text[-half:]}"


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0].partition(". Set `arbitrary_types_allowed")[0]
