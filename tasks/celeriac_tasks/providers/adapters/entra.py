"""Microsoft Entra tokens for Azure, from azure-identity."""

import os
import re
import threading
import time
from typing import TYPE_CHECKING

from celeriac._support.extras import how_to_install
from celeriac._support.redaction import keep_secret, redact
from celeriac_tasks.providers.base import ProviderError

if TYPE_CHECKING:
    from azure.core.credentials import AccessToken, TokenCredential

_CHOSEN_BY = ("AZURE_TOKEN_CREDENTIALS", "AZURE_CLIENT_ID")
_SECRETS = ("AZURE_CLIENT_SECRET", "AZURE_CLIENT_CERTIFICATE_PASSWORD", "AZURE_PASSWORD", "IDENTITY_HEADER")
_RENEW_SECONDS = 300
_PASSING = re.compile(r"timed? ?out|connection|resolve|temporar|throttl|too many requests", re.I)


def is_chosen() -> bool:
    """Whether the environment asks for Entra. A key that was only forgotten must not start a search."""
    return any(os.environ.get(variable) for variable in _CHOSEN_BY)


class EntraTokens:
    """One token for all threads, renewed shortly before it expires."""

    def __init__(self) -> None:
        self._credential: TokenCredential | None = None
        self._token: AccessToken | None = None
        self._lock = threading.Lock()

    def current(self, host: str) -> str:
        """A token for the Azure cloud that `host` is in."""
        with self._lock:
            if self._token is None or self._token.expires_on - time.time() < _RENEW_SECONDS:
                try:
                    self._token = self._fetch(host)
                except ProviderError:
                    if self._token is None or self._token.expires_on <= time.time():
                        raise
            return self._token.token

    def _fetch(self, host: str) -> "AccessToken":
        try:
            from azure.identity import DefaultAzureCredential
        except ImportError:
            text = f"no API key, and Entra tokens need the extra azure: {how_to_install('azure')}"
            raise ProviderError("fatal", text) from None
        for variable in _SECRETS:
            keep_secret(os.environ.get(variable))
        cloud = next((end for end in ("us", "cn") if host.endswith(f".azure.{end}")), "com")
        try:
            self._credential = self._credential or DefaultAzureCredential()
            token = self._credential.get_token(f"https://cognitiveservices.azure.{cloud}/.default")
        except Exception as error:  # Each kind of credential has its own.
            reason = " ".join(redact(str(error)).split())[:1000]
            passing = _PASSING.search(reason) or (self._token and "AADSTS" not in reason)
            raise ProviderError("transient" if passing else "fatal", f"no Entra token: {reason}") from None
        keep_secret(token.token)
        return token
