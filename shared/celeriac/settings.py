"""Deployment settings, read from `CELERIAC_*` variables."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from celeriac.errors import ConfigError

ROLES = ("turns", "tools", "summaries")

_imposed: list["Settings"] = []
_imposed_here: ContextVar["Settings | None"] = ContextVar("imposed_settings", default=None)


@dataclass(frozen=True)
class Settings:
    redis_url: str | None = field(default=None, repr=False)
    broker_url: str | None = field(default=None, repr=False)
    home: Path = Path(".celeriac")
    namespace: str = "celeriac"
    lease_seconds: float = 15
    retention_days: float | None = None

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[\w.:-]{1,64}", self.namespace, re.ASCII):
            raise ConfigError(
                f"CELERIAC_NAMESPACE may hold up to 64 letters, digits and _ . : -, not {self.namespace!r}"
            )

    @classmethod
    def from_env(cls) -> "Settings":
        """What the variables say, unless other settings are imposed."""
        if imposed := _imposed.copy():
            here = _imposed_here.get()
            return here if here and here in imposed else imposed[-1]
        return cls(
            redis_url=_text("REDIS_URL"),
            broker_url=_text("BROKER_URL"),
            home=Path(_text("HOME") or cls.home).expanduser().absolute(),
            namespace=_text("NAMESPACE") or cls.namespace,
            lease_seconds=_positive("LEASE_SECONDS") or cls.lease_seconds,
            retention_days=_positive("RETENTION_DAYS"),
        )

    @contextmanager
    def imposed(self) -> Iterator[None]:
        """Inside this block `from_env` gives these settings, in every thread.

        Where several blocks are open, code gets those of the block that it runs in, or else the latest.
        """
        outer = _imposed_here.get()
        _imposed.append(self)
        _imposed_here.set(self)
        try:
            yield
        finally:
            _imposed.remove(self)
            # Not `reset`, which fails where a fixture ends in another context than it began in.
            if _imposed_here.get() is self:
                _imposed_here.set(outer)

    @property
    def url_file(self) -> Path:
        """Holds the embedded server's URL while it runs."""
        return self.home / "redis.url"

    def find_redis_url(self) -> str:
        """The configured server, or else the embedded one."""
        if self.redis_url:
            return self.redis_url
        try:
            return self.url_file.read_text().strip()
        except FileNotFoundError:
            raise ConfigError(
                f"No Redis to use: set CELERIAC_REDIS_URL, or start `celeriac up` (none runs in {self.home})"
            ) from None

    def queue(self, name: str) -> str:
        return f"{self.namespace}.{name}"


def _text(name: str) -> str | None:
    return os.environ.get(f"CELERIAC_{name}", "").strip() or None


def _positive(name: str) -> float | None:
    if (text := _text(name)) is None:
        return None
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise ConfigError(f"CELERIAC_{name} must be a number above 0, not {text!r}")
    return value
