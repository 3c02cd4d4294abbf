"""Tool schemas in the form that each provider accepts."""

from celeriac_tasks.providers.jsonio import Json


def object_schema(schema: Json) -> Json:
    return {"type": "object", "properties": {}} | schema
