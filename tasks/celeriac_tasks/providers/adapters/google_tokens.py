"""The part of Vertex AI that google-auth does for us: finding credentials and getting access tokens."""

import re
import threading
from dataclasses import dataclass, field
from typing import Any

import google.auth
from google.auth import exceptions
from google.auth.transport.requests import Request

from celeriac._support.redaction import keep_secret, redact
from celeriac_tasks.providers.base import ProviderError

KEY_HINT = "Google's default credentials (GOOGLE_APPLICATION_CREDENTIALS, gcloud or a service account)"

_SCOPES = ["https://www.googleapis.com/auth/cloud-platform"]
# A token server may quote the assertion that it refuses, which we never see.
_LIKE_A_TOKEN = re.compile(r"eyJ[\w.-]+|ya29\.[\w.-]+|[\w+=-]{60,}")


@dataclass(frozen=True, slots=True)
class Access:
    """A token, and what its credentials say about projects."""

    token: str = field(repr=False)
    project: str | None
    quota_project: str | None


class Tokens:
    """Application default credentials, found on first use and refreshed by one thread at a time."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._credentials: Any = None
        self._project: str | None = None
        self._refused: str | None = None
        self._lock = threading.Lock()

    def current(self) -> Access:
        """Access that is good for some minutes at least."""
        try:
            with self._lock:
                return self._current()
        except (exceptions.GoogleAuthError, OSError, ValueError, TypeError, LookupError) as error:
            failure = _failure(error)
        raise failure  # Out here, so that no traceback chains the token server's response.

    def discard(self, token: str) -> None:
        """Replace a token that the service refused before its time."""
        self._refused = token

    def _current(self) -> Access:
        if self._credentials is None:
            self._credentials, self._project = google.auth.default(scopes=_SCOPES)
        credentials = self._credentials
        for name in ("refresh_token", "client_secret"):
            keep_secret(getattr(credentials, name, None))
        if not credentials.valid or credentials.token == self._refused:
            credentials.refresh(self._send)
            self._refused = None
        keep_secret(credentials.token)
        return Access(credentials.token, self._project, getattr(credentials, "quota_project_id", None))

    def _send(self, *args: Any, **keywords: Any) -> Any:
        """google-auth's own transport, but it would wait two minutes with every other thread behind it."""
        return Request()(*args, **{"timeout": self._timeout} | keywords)


def _failure(error: Exception) -> ProviderError:
    # The later arguments of google-auth's errors hold whole responses, with any tokens in them.
    said = error.args[0] if isinstance(error, exceptions.GoogleAuthError) and error.args else error
    cause = _LIKE_A_TOKEN.sub("***", redact(str(said)))[:500]
    passing = isinstance(error, exceptions.TransportError) or getattr(error, "retryable", False)
    if passing:
        return ProviderError("transient", f"cannot get a Google access token: {cause}")
    return ProviderError("fatal", f"cannot get a Google access token: {cause} (check {KEY_HINT})")
