"""An agent's `output:` schema as OpenAI's structured outputs take it."""

from typing import Any

from celeriac_tasks.providers.wire.jsonio import Json, without

_NOTES = ("$schema", "$comment", "default", "examples")
_STRICT_KEYWORDS = {
    *("type", "title", "description", "enum", "const", "anyOf", "$ref", "$defs", "definitions"),
    *("properties", "required", "additionalProperties", "items", "minItems", "maxItems"),
    *("pattern", "format", "minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "multipleOf"),
}
_STRICT_FORMATS = ("date-time", "time", "date", "duration", "email", "hostname", "ipv4", "ipv6", "uuid")


class _NotStrict(Exception):
    """Strict mode cannot say this, or would forbid an answer that the user wants."""


def output_format(schema: Json) -> Json | None:
    """The format's name, schema and strictness. None unless the answer is an object, as the API requires."""
    if "$ref" in schema:  # A recursive model is a reference to one of its own definitions.
        name = str(schema["$ref"]).removeprefix("#/$defs/")
        schema = schema.get("$defs", {}).get(name, {}) | without(schema, "$ref")
    if schema.get("type") != "object" or schema.keys() & {"anyOf", "oneOf", "allOf", "enum", "not"}:
        return None
    try:
        return {"name": "answer", "schema": _strict(schema), "strict": True}
    except _NotStrict:
        return {"name": "answer", "schema": without(schema, "$schema"), "strict": False}


def _strict(schema: Any) -> Json:
    if not isinstance(schema, dict):
        raise _NotStrict
    strict = without(schema, *_NOTES)
    if "$ref" in strict:  # It may have nothing beside it.
        return {"$ref": strict["$ref"]}
    if strict.keys() - _STRICT_KEYWORDS or not strict.keys() & {"type", "anyOf"}:
        raise _NotStrict
    if "format" in strict and strict["format"] not in _STRICT_FORMATS:
        raise _NotStrict
    if "object" in _types(strict):
        strict |= _closed(strict)
    if "array" in _types(strict):
        strict["items"] = _strict(strict.get("items"))
    if "anyOf" in strict:
        strict["anyOf"] = [_strict(choice) for choice in strict["anyOf"]]
    for key in strict.keys() & {"properties", "$defs", "definitions"}:
        strict[key] = {name: _strict(child) for name, child in strict[key].items()}
    return strict


def _closed(schema: Json) -> Json:
    """Strict mode requires every property, so an optional one needs a value that stands for leaving it out."""
    properties, required = schema.get("properties"), schema.get("required", ())
    if not properties or schema.get("additionalProperties") or set(required) - properties.keys():
        raise _NotStrict
    if not all(name in required or _has_blank(child) for name, child in properties.items()):
        raise _NotStrict
    return {"required": list(properties), "additionalProperties": False}


def _has_blank(schema: Any) -> bool:
    if not isinstance(schema, dict):
        return False
    return "default" in schema or "null" in _types(schema) or any(map(_has_blank, schema.get("anyOf", ())))


def _types(schema: Json) -> list[str]:
    kind = schema.get("type", [])
    return kind if isinstance(kind, list) else [kind]
