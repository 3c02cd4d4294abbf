"""The parts of Bedrock that botocore does for us: credentials, signing and event streams."""

import os
import struct
import threading
import zlib
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

from botocore.eventstream import EventStreamHeaderParser, ParserError

from celeriac._support.bounds import MAX_REPLY_BYTES
from celeriac._support.redaction import keep_secret
from celeriac_tasks.providers.base import ProviderError
from celeriac_tasks.providers.wire.failures import rejection
from celeriac_tasks.providers.wire.framing import Frame, too_large

KEY_HINT = "AWS_BEARER_TOKEN_BEDROCK, or AWS credentials (AWS_ACCESS_KEY_ID, AWS_PROFILE or a role)"

_PRELUDE = struct.Struct("!III")  # The message's length, its headers' length, and a checksum of the two.
_CHECKSUM_BYTES = 4
_SHORT_HEADERS = 256


def configured_region() -> str | None:
    if region := os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION"):
        return region
    from botocore.exceptions import BotoCoreError
    from botocore.session import Session

    try:
        return Session().get_config_variable("region") or None
    except BotoCoreError as error:
        raise ProviderError("fatal", f"cannot read the AWS configuration: {error}") from None


class Signer:
    """Signs with botocore's usual chain of credentials, which refresh themselves."""

    def __init__(self) -> None:
        self._credentials: Any = None
        self._lock = threading.Lock()

    def sign(self, url: str, content: bytes, region: str) -> dict[str, str]:
        from botocore.auth import SigV4Auth
        from botocore.awsrequest import AWSRequest

        credentials = self._current()
        keep_secret(credentials.secret_key)
        keep_secret(credentials.token)
        request = AWSRequest("POST", url, data=content)
        SigV4Auth(credentials, "bedrock", region).add_auth(request)
        return {name.lower(): value for name, value in request.headers.items()}

    def _current(self) -> Any:
        from botocore import exceptions
        from botocore.session import Session

        try:
            with self._lock:
                self._credentials = self._credentials or Session().get_credentials()
            if self._credentials is None:
                raise ProviderError("fatal", f"no credentials: set {KEY_HINT} in the worker's environment")
            return self._credentials.get_frozen_credentials()
        except (
            exceptions.ConnectionError,
            exceptions.HTTPClientError,
            exceptions.CredentialRetrievalError,
        ) as error:
            raise ProviderError("transient", f"cannot get AWS credentials: {error}") from None
        except (exceptions.BotoCoreError, exceptions.ClientError, OSError, RuntimeError) as error:
            raise ProviderError("fatal", f"cannot get AWS credentials: {error}") from None


def events(chunks: Iterable[bytes]) -> Iterator[Iterator[Frame]]:
    """For each chunk, the events that it completes. botocore's buffer parses the same headers for each."""
    buffer = bytearray()
    for chunk in chunks:
        buffer += chunk
        yield _take_events(buffer)


def _take_events(buffer: bytearray) -> Iterator[Frame]:
    while len(buffer) >= _PRELUDE.size:
        length, headers_length, checksum = _PRELUDE.unpack_from(buffer)
        start, end = _PRELUDE.size + headers_length, length - _CHECKSUM_BYTES
        if zlib.crc32(buffer[: _PRELUDE.size - _CHECKSUM_BYTES]) != checksum or start > end:
            raise _corrupt("a message's lengths are wrong")
        if length > MAX_REPLY_BYTES:
            raise too_large()
        if len(buffer) < length:
            return
        message = bytes(buffer[:length])
        del buffer[:length]
        if zlib.crc32(message[:end]) != int.from_bytes(message[end:]):
            raise _corrupt("a message's checksum is wrong")
        parse = _repeated_headers if headers_length <= _SHORT_HEADERS else _headers
        headers, payload = parse(message[_PRELUDE.size : start]), message[start:end]
        if headers.get(":message-type", "event") != "event":
            kind = str(headers.get(":exception-type") or headers.get(":error-code"))
            text = payload or str(headers.get(":error-message", kind))
            raise rejection(text, headers={"x-amzn-errortype": kind})
        yield str(headers.get(":event-type")), payload


def _headers(data: bytes) -> Any:
    try:
        return EventStreamHeaderParser().parse(data)
    except (ParserError, struct.error, LookupError, ValueError) as error:
        raise _corrupt(str(error)) from None


_repeated_headers = lru_cache(maxsize=32)(_headers)


def _corrupt(problem: str) -> ProviderError:
    return ProviderError("transient", f"the event stream is corrupt: {problem}")
