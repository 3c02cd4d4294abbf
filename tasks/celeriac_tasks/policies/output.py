"""Structured answers: `output: module:Model`."""

import json
from typing import Any

from pydantic import PydanticUserError, TypeAdapter, ValidationError
from pydantic_core import from_json, to_json

from celeriac._support.imports import name_of, resolve
from celeriac.errors import CeleriacError, ConfigError
from celeriac_tasks.policies.answers import candidates

_MOST_PROBLEMS = 10


class InvalidAnswerError(CeleriacError):
    """The answer does not fit the agent's output type."""


class OutputFormat:
    """The type that an agent's answer must fit, given as itself or as `module:attribute`."""

    def __init__(self, output: object) -> None:
        kind = resolve(output)
        self.name = name_of(output)
        try:
            self._adapter: TypeAdapter[Any] = TypeAdapter(kind)
            self.schema = self._adapter.json_schema()
        except PydanticUserError as error:
            raise ConfigError(f"output: pydantic cannot validate {self.name}: {error.message}") from None
        schema = json.dumps(self.schema, ensure_ascii=False, separators=(",", ":"))
        self.demand = f"Your final answer must be JSON that fits this schema, and nothing else:\n{schema}"

    def parse(self, text: str) -> Any:
        """The validated answer, as JSON data. Models like to fence their JSON or talk around it."""
        fitting: dict[str, Any] = {}
        problems: dict[str, str] = {}
        for part in candidates(text):
            try:
                fitting[part] = self._adapter.validate_json(part.encode(errors="replace"))
            except ValidationError as error:
                problems[part] = _problems(error)
        if not fitting:
            raise InvalidAnswerError(problems[max(problems, key=len)])
        part, value = list(fitting.items())[-1]
        if len(fitting) > 1 and not text.rstrip().endswith(f"\n{part}"):
            raise InvalidAnswerError("answer: it holds several JSON values, and must hold one")
        return self._as_data(value, part)

    def _as_data(self, value: Any, written: str) -> Any:
        """The first form of `value` that validates back to it. Aliases for output alone spoil the usual one."""
        usual = self._adapter.dump_python(value, mode="json", by_alias=True)
        if self._reads_back(usual, value):
            return usual
        by_name = self._adapter.dump_python(value, mode="json", by_alias=False, round_trip=True)
        forms = (by_name, from_json(written.encode(errors="replace")))
        return next((form for form in forms if self._reads_back(form, value)), usual)

    def _reads_back(self, data: Any, value: Any) -> bool:
        try:
            return bool(self._adapter.validate_json(to_json(data)) == value)
        except Exception:  # A user's validator may raise anything at a form that it was not written for.
            return False


def _problems(error: ValidationError) -> str:
    return "; ".join(
        f"{'.'.join(map(str, problem['loc'])) or 'answer'}: {problem['msg']}"
        for problem in error.errors()[:_MOST_PROBLEMS]
    )
