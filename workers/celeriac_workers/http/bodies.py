"""Reads a request's JSON within bounds, and writes a reply's."""

import json
from collections.abc import Mapping
from typing import Any, NoReturn

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from celeriac._support.bounds import MIB
from celeriac._support.codec import dumps
from celeriac._support.textfiles import count_json_values
from celeriac_workers.http.errors import ApiError, Json, invalid

MAX_BODY_BYTES = 32 * MIB
MAX_BODY_VALUES = 500_000
MAX_BODY_DEPTH = 64


def json_reply(body: Json, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    """Unlike Starlette's own, this takes the lone surrogates that a model's text may hold."""
    return Response(dumps(body), status, {"Cache-Control": "no-store", **(headers or {})}, "application/json")


async def read_object(request: Request) -> Json:
    """The body, or `ApiError`."""
    try:
        text = (await _read(request)).decode("utf-8-sig")
        if count_json_values(text, MAX_BODY_VALUES) > MAX_BODY_VALUES:
            raise _too_large(f"{MAX_BODY_VALUES:,} JSON values")
        body = json.loads(text, parse_constant=refuse_constant)
    except RecursionError:
        raise _too_deep() from None
    except ValueError as error:
        raise invalid(None, f"The body is not valid JSON: {error}", "invalid_json") from None
    if not isinstance(body, dict):
        raise invalid(None, "The body must be a JSON object", "invalid_json")
    _check_depth(body)
    return body


async def _read(request: Request) -> bytearray:
    too_large = _too_large(f"{MAX_BODY_BYTES:,} bytes")
    declared = request.headers.get("Content-Length", "")
    if declared.isdecimal() and float(declared) > MAX_BODY_BYTES:
        raise too_large
    data = bytearray()
    try:
        async for chunk in request.stream():
            data += chunk
            if len(data) > MAX_BODY_BYTES:
                raise too_large
    except ClientDisconnect:
        raise invalid(None, "The connection closed before the body ended", "invalid_json") from None
    return data


def _check_depth(body: Json) -> None:
    level: list[Any] = [body]
    for _ in range(MAX_BODY_DEPTH):
        groups = (each.values() if isinstance(each, dict) else each for each in level)
        if not (level := [child for group in groups for child in group if isinstance(child, dict | list)]):
            return
    raise _too_deep()


def refuse_constant(name: str) -> NoReturn:
    """For `json.loads`, which by itself takes NaN and Infinity."""
    raise ValueError(f"JSON has no {name}")


def _too_large(limit: str) -> ApiError:
    return ApiError(413, f"The body is larger than the limit of {limit}", code="request_too_large")


def _too_deep() -> ApiError:
    return invalid(
        None, f"The body is nested deeper than the limit of {MAX_BODY_DEPTH} levels", "invalid_json"
    )
