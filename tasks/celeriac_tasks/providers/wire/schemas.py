"""Tool schemas in the form that each provider accepts.

Arguments are validated against the original schema, so a conversion may loosen it but never tightens it.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

from celeriac_tasks.providers.wire.jsonio import Json, dumps, loads, without

_NAMED_SCHEMAS = ("properties", "patternProperties", "$defs", "definitions")
_CHOICES = ("anyOf", "oneOf", "allOf")
_SCHEMAS = ("items", "prefixItems", "additionalProperties", "not", *_CHOICES)
_MAX_INLINED = 500


def object_schema(schema: Json, *, flat: bool = False) -> Json:
    """A plain object at the top. `flat` also inlines references, and leaves only the basic keys there."""
    return _converted(dumps(schema), flat)


@lru_cache(maxsize=1024)
def _converted(encoded: bytes, flat: bool) -> Json:
    root = _tidied(loads(encoded))
    top = _as_object(root, root)
    if not flat:
        return top
    top = {key: top[key] for key in ("type", "properties", "required") if key in top}
    return _inlined(top, root, (), [_MAX_INLINED])


def _map_children(schema: Json, change: Callable[[Json], Json]) -> Json:
    """Change subschemas only: a property or a default value may be named like a keyword."""

    def apply(value: Any) -> Any:
        if isinstance(value, list):
            return [apply(item) for item in value]
        return change(value) if isinstance(value, dict) else value

    changed = dict(schema)
    for key, value in schema.items():
        if key in _SCHEMAS:
            changed[key] = apply(value)
        elif key in _NAMED_SCHEMAS and isinstance(value, dict):
            changed[key] = {name: apply(child) for name, child in value.items()}
    return changed


def _tidied(schema: Json) -> Json:
    schema = without(schema, "$schema", "$comment", "discriminator")
    if isinstance(schema.get("items"), list):  # A tuple in the older drafts.
        schema["prefixItems"] = schema.pop("items")
    kind = schema.get("type")
    if kind == "array" or (isinstance(kind, list) and "array" in kind):
        schema.setdefault("items", {})  # OpenAI and Gemini refuse an array without it.
    if "const" in schema:  # Gemini ignores it.
        schema["enum"] = [schema.pop("const")]
    return _map_children(schema, _tidied)


def _target(reference: Any, root: Json) -> Json:
    found: Any = root
    if not (isinstance(reference, str) and reference.startswith("#")):
        return {}
    for step in reference.split("/")[1:]:
        found = found.get(step.replace("~1", "/").replace("~0", "~")) if isinstance(found, dict) else None
    return found if isinstance(found, dict) else {}


def _as_object(schema: Json, root: Json, depth: int = 4) -> Json:
    """No provider takes a reference or a choice at the top, so the branches' properties are pooled."""
    schema = _target(schema.get("$ref"), root) | schema
    top = without(schema, "$ref", "not", "enum", *_CHOICES)
    properties = dict(top.get("properties") or {})
    for choice in _CHOICES if depth else ():
        branches = [_as_object(b, root, depth - 1) for b in schema.get(choice, ()) if isinstance(b, dict)]
        for branch in branches:
            for name, value in branch["properties"].items():
                known = properties.setdefault(name, value)
                if known != value and choice != "allOf":
                    properties[name] = {"anyOf": [known, value]}
        needs = [set(branch.get("required", ())) for branch in branches]
        if needs and (needed := set.union(*needs) if choice == "allOf" else set.intersection(*needs)):
            top["required"] = sorted(needed.union(top.get("required", ())))
    return top | {"type": "object", "properties": properties}


def _inlined(schema: Json, root: Json, within: tuple[str, ...], budget: list[int]) -> Json:
    reference = schema.get("$ref")
    if reference is None:
        return _map_children(schema, lambda child: _inlined(child, root, within, budget))
    target, siblings = _target(reference, root), without(schema, "$ref")
    budget[0] -= 1
    if reference in within or budget[0] < 0:  # A recursive type ends in a schema that allows anything.
        target = {"type": target["type"]} if "type" in target else {}
    return _inlined(without(target, "$defs", "definitions") | siblings, root, (*within, reference), budget)
