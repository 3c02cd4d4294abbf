"""Errors in OpenAI's shape."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from starlette.exceptions import HTTPException

from celeriac.errors import CeleriacError, InputError, NotFoundError, StateError, StoreUnavailableError

Json = dict[str, Any]

_log = logging.getLogger("celeriac.http")


class ApiError(Exception):
    """A request that is answered with an error.

    Args:
        status: OpenAI's SDKs send a request again after 408, 409, 429 and 5xx, so a refusal has none of those.
        message: The cause, for a person.
        param: The parameter at fault.
        code: The cause, for a program.
        headers: Added to the reply.
    """

    def __init__(
        self,
        status: int,
        message: str,
        param: str | None = None,
        code: str | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.message = message
        self.param = param
        self.code = code
        self.headers = dict(headers or {})

    def json(self) -> Json:
        """The body of the reply."""
        kind = "server_error" if self.status >= 500 else "invalid_request_error"
        return {"error": {"message": self.message, "type": kind, "param": self.param, "code": self.code}}


def invalid(param: str | None, message: str, code: str = "invalid_value") -> ApiError:
    """The refusal of a request as it was written."""
    return ApiError(400, message, param, code)


def explain(error: Exception) -> ApiError:
    """What a client is told about any exception. What only the operator should read is logged."""
    match error:
        case ApiError():
            return error
        case HTTPException():
            return ApiError(error.status_code, error.detail, headers=error.headers)
        case InputError() if str(error).startswith("Unknown agent"):
            return ApiError(404, str(error), "model", "model_not_found")
        case InputError() | StateError():
            return invalid(None, str(error))
        case NotFoundError():
            return ApiError(404, str(error), code="not_found")
        case StoreUnavailableError() | TimeoutError():
            _log.warning("%s", error)
            message = "Redis is down, loading or out of memory. Try again"
            return ApiError(503, message, code="store_unavailable", headers={"Retry-After": "1"})
    _log.error("A request failed: %s", error, exc_info=None if isinstance(error, CeleriacError) else error)
    return ApiError(500, "The server failed. Its log has the cause", headers={"X-Should-Retry": "false"})


@contextmanager
def after_submitting(name: str, *, repeatable: bool) -> Iterator[None]:
    """Has a server error say that the run `name` exists, lest the SDK's retry start a second one."""
    try:
        yield
    except Exception as caught:
        error = explain(caught)
        if error.status >= 500 and not repeatable:
            error.message = f"{error.message.removesuffix('. Try again')}. {name} has started, and goes on"
            error.headers["X-Should-Retry"] = "false"
        raise error from None
