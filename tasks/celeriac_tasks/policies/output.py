"""Structured answers: `output: module:Model`."""

import json
import re
from typing import Any

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from celeriac._support.imports import name_of, resolve
from celeriac.errors import CeleriacError, ConfigError

_FENCED = re.compile(r"```(?:json)?[ \t]*\r?\n(.*?)```", re.DOTALL | re.IGNORECASE)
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
            schema = json.dumps(self._adapter.json_schema(), ensure_ascii=False, separators=(",", ":"))
        except PydanticUserError as error:
            raise ConfigError(f"output: pydantic cannot validate {self.name}: {error.message}") from None
        self.demand = f"Your final answer must be JSON that fits this schema, and nothing else:\n{schema}"

    def parse(self, text: str) -> Any:
        """The validated answer, as JSON data. Models like to fence their JSON, so a code block counts."""
        if not text.lstrip().startswith(("{", "[", '"')) and (blocks := _FENCED.findall(text)):
            text = blocks[-1]
        try:
            value = self._adapter.validate_json(text.encode(errors="replace"))
        except ValidationError as error:
            problems = [
                f"{'.'.join(map(str, problem['loc'])) or 'answer'}: {problem['msg']}"
                for problem in error.errors()[:_MOST_PROBLEMS]
            ]
            raise InvalidAnswerError("; ".join(problems)) from None
        return self._adapter.dump_python(value, mode="json", by_alias=True)
