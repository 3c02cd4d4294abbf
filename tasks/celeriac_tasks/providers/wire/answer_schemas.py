"""An answer's JSON Schema in the subsets that Claude, Bedrock and Gemini can enforce.

The answer is validated against the original, so a conversion may drop a constraint. It gives None where
the subset would keep the model from writing what the original asks for.
"""

from dataclasses import dataclass
from typing import Any

from celeriac_tasks.providers.wire.jsonio import Json, without

_MAX_NODES = 2000
_NOTES = ("title", "description")
# These give a value a shape that no subset can state.
_SHAPING = ("allOf", "patternProperties", "if", "dependentSchemas", "$dynamicRef")


@dataclass(frozen=True, slots=True)
class Subset:
    """What an API's schemas can say."""

    closed: bool
    """Every object must list all of its properties."""
    keywords: tuple[str, ...]
    formats: tuple[str, ...]
    enum_types: tuple[type, ...]


CLAUDE = Subset(
    closed=True,
    keywords=(),
    formats=("date-time", "time", "date", "duration", "email", "hostname", "uri", "ipv4", "ipv6", "uuid"),
    enum_types=(str, int, float, bool, type(None)),
)
GEMINI = Subset(
    closed=False,
    keywords=("minItems", "maxItems", "minimum", "maximum"),
    formats=("date-time", "time", "date"),
    enum_types=(str, int, float),
)


class _InexpressibleError(Exception):
    pass


def converted(schema: Json, subset: Subset) -> Json | None:
    """The schema within the subset, with its references inlined. None if it cannot be said there."""
    try:
        return _Conversion(schema, subset).convert(schema)
    except (_InexpressibleError, RecursionError):
        return None


class _Conversion:
    def __init__(self, root: Json, subset: Subset) -> None:
        self._root = root
        self._subset = subset
        self._nodes = 0

    def convert(self, schema: Any, within: tuple[str, ...] = ()) -> Json:
        self._nodes += 1
        if not isinstance(schema, dict) or self._nodes > _MAX_NODES:
            raise _InexpressibleError
        if len(schema.get("allOf", ())) == 1 and "properties" not in schema:
            return self.convert(self._joined(schema["allOf"][0], without(schema, "allOf")), within)
        if reference := schema.get("$ref"):
            if reference in within:
                raise _InexpressibleError
            whole = self._joined(self._target(reference), without(schema, "$ref"))
            return self.convert(whole, (*within, reference))
        if any(key in schema for key in _SHAPING):
            raise _InexpressibleError
        notes = {key: schema[key] for key in _NOTES if key in schema}
        if choices := schema.get("anyOf") or schema.get("oneOf"):
            if "properties" in schema:
                raise _InexpressibleError
            return notes | {"anyOf": [self.convert(choice, within) for choice in choices]}
        return notes | self._value(schema, within)

    def _joined(self, base: Any, additions: Json) -> Json:
        if not isinstance(base, dict) or "properties" in additions:
            raise _InexpressibleError
        return base | additions

    def _target(self, reference: str) -> Any:
        start, *steps = reference.split("/")
        found: Any = self._root if start == "#" else None
        for step in steps:
            found = found.get(step.replace("~1", "/").replace("~0", "~")) if isinstance(found, dict) else None
        return found

    def _value(self, schema: Json, within: tuple[str, ...]) -> Json:
        result = {key: schema[key] for key in ("type", *self._subset.keywords) if key in schema}
        values = [schema["const"]] if "const" in schema else schema.get("enum")
        if values and all(type(value) in self._subset.enum_types for value in values):
            # Claude refuses an enum beside a list of types.
            return (result if isinstance(result.get("type"), str) else {}) | {"enum": values}
        if "properties" in schema:
            result.setdefault("type", "object")
        if "type" not in result:
            raise _InexpressibleError
        types = result["type"] if isinstance(result["type"], list) else [result["type"]]
        if schema.get("format") in self._subset.formats:
            result["format"] = schema["format"]
        if "object" in types:
            result |= self._object(schema, within)
        if "array" in types:
            result |= self._array(schema, within)
        return result

    def _object(self, schema: Json, within: tuple[str, ...]) -> Json:
        properties = {name: self.convert(each, within) for name, each in schema.get("properties", {}).items()}
        required = schema.get("required", [])
        others = schema.get("additionalProperties", not properties)
        if not properties.keys() >= set(required) or (self._subset.closed and others is not False):
            raise _InexpressibleError
        if others is not False:
            others = self.convert(others, within)
        return {"properties": properties, "required": required, "additionalProperties": others}

    def _array(self, schema: Json, within: tuple[str, ...]) -> Json:
        if "prefixItems" not in schema:
            return {"items": self.convert(schema.get("items"), within)}
        if self._subset.closed or schema.get("items"):
            raise _InexpressibleError
        members = [self.convert(each, within) for each in schema["prefixItems"]]
        return {"prefixItems": members, "items": {"anyOf": members}}
