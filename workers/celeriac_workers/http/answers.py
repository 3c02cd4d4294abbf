"""A run's answer as a client gets it: as it was written, or as JSON."""

import json
from collections.abc import Awaitable, Callable
from typing import Any

from celeriac import Result
from celeriac_tasks.policies.answers import candidates
from celeriac_workers.http import schemas
from celeriac_workers.http.bodies import refuse_constant
from celeriac_workers.http.errors import Json, invalid
from celeriac_workers.http.parameters import check_kind


class UnfitAnswerError(Exception):
    """The answer is not the JSON that the request asked for."""


async def schema_of(format_: Json | None, param: str) -> Json | None:
    """The JSON schema that `text.format` or `response_format` asks for. None for plain text."""
    if not format_ or format_.get("type") == "text":
        return None
    if format_.get("type") == "json_object":
        return {"type": "object"}
    if format_.get("type") != "json_schema":
        raise invalid(f"{param}.type", f"`{param}.type` must be text, json_object or json_schema")
    if "json_schema" in format_:  # Chat completions nest it.
        param = f"{param}.json_schema"
        format_ = check_kind(param, format_["json_schema"], dict)
    schema: Json = check_kind(f"{param}.schema", format_.get("schema"), dict)
    check_kind(f"{param}.schema.$schema", schema.get("$schema", ""), str)
    if fault := await schemas.fault_of(schema):
        raise invalid(f"{param}.schema", f"`{param}.schema` cannot be used: {fault}")
    description = format_.get("description")
    return {"description": description, **schema} if isinstance(description, str) else schema


def demand(schema: Json | None) -> str | None:
    """The instructions that ask a model for it."""
    if schema is None:
        return None
    written = json.dumps(schema, ensure_ascii=False, separators=(",", ":"))
    return f"Your final answer must be JSON that fits this schema, and nothing else:\n{written}"


async def answer_of(
    result: Result,
    schema: Json | None,
    misfit_of: Callable[[str, Json], Awaitable[str | None]] = schemas.misfit_of,
) -> str:
    """The text of a completed run's answer: bare JSON if its agent has an `output` or there is a `schema`.

    Raises:
        UnfitAnswerError: It does not fit the schema.
    """
    if schema is None and result.output is None:
        return result.content
    text = candidates(result.content)[-1]
    try:
        value = json.loads(text, parse_constant=refuse_constant)
    except (ValueError, RecursionError):
        value = text = ""
    if result.output is not None and not (text and _is_same(value, result.output)):
        value, text = result.output, json.dumps(result.output, ensure_ascii=False)
    if schema is not None and (problem := await misfit_of(text, schema) if text else "it is not JSON"):
        raise UnfitAnswerError(
            f"The answer does not fit the format that was asked for: {problem}. "
            "An agent with a matching `output` type repairs such answers"
        )
    return text


def _is_same(first: Any, second: Any) -> bool:
    """Python's own comparison has 1 equal to true."""
    return json.dumps(first, sort_keys=True) == json.dumps(second, sort_keys=True)
