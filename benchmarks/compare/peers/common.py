"""What the peers have in common."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import httpx2
from openai import AsyncOpenAI, DefaultAioHttpClient

from benchmarks.compare.workloads import record

Job = Callable[[str], Awaitable[str]]


@dataclass(frozen=True)
class Options:
    name: str
    model_url: str
    stream: bool
    database: str
    connections: int


async def fetch(key: str) -> str:
    """Fetch a record."""
    return record(key)


def http_client() -> httpx2.AsyncClient:
    """The transport that OpenAI's SDK recommends for concurrency, keeping a connection for every job."""
    limits = httpx2.Limits(max_connections=4096, max_keepalive_connections=4096, keepalive_expiry=60)
    return DefaultAioHttpClient(limits=limits)


def openai_client(options: Options) -> AsyncOpenAI:
    return AsyncOpenAI(base_url=options.model_url, api_key="unused", http_client=http_client())
