"""Serves the deployment's figures to Prometheus. They are read from Redis at each scrape."""

from collections.abc import Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, Metric, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from celeriac import Client
from celeriac.errors import ConfigError, StoreError
from celeriac.results import FINAL_STATUSES, Overview

_TOKEN_KINDS = ("input", "output", "cached", "cache_write", "reasoning")


class OverviewCollector(Collector):
    def __init__(self, client: Client) -> None:
        self._client = client

    def collect(self) -> Iterator[Metric]:
        try:
            overview = self._client.overview()
        except StoreError:
            overview = None
        yield GaugeMetricFamily("celeriac_redis_up", "Whether Redis answered", overview is not None)
        # With Redis down the other figures are absent, not zero: a zero would scale the workers away.
        if overview:
            yield from _gauges(overview)
            yield from _counters(overview.totals)


def _gauges(overview: Overview) -> Iterator[Metric]:
    for name, text, field in (
        ("depth", "Steps that wait for a worker, and runs that wait to start", "depth"),
        ("oldest_wait_seconds", "How long the oldest of those has waited", "oldest_wait"),
        ("workers", "Workers that consume the queue", "workers"),
    ):
        family = GaugeMetricFamily(f"celeriac_queue_{name}", text, labels=["queue"])
        for queue in overview.queues:
            family.add_metric([queue.name], getattr(queue, field))
        yield family
    yield GaugeMetricFamily("celeriac_workers", "Live worker processes", len(overview.workers))
    for field, text in (
        ("active", "Steps that the worker runs now"),
        ("concurrency", "Steps that the worker can run at once"),
        ("consuming", "Whether the worker takes messages"),
    ):
        family = GaugeMetricFamily(f"celeriac_worker_{field}", text, labels=["worker"])
        for worker in overview.workers:
            family.add_metric([worker.name], getattr(worker, field))
        yield family


def _counters(totals: dict[str, float]) -> Iterator[Metric]:
    tokens = CounterMetricFamily("celeriac_tokens", "Tokens spent", labels=["kind"])
    for kind in _TOKEN_KINDS:
        tokens.add_metric([kind], totals.get(f"{kind}_tokens", 0))
    runs = CounterMetricFamily("celeriac_runs", "Runs that have ended", labels=["status"])
    for status in sorted(FINAL_STATUSES):
        runs.add_metric([status], totals.get(f"runs_{status}", 0))
    yield from (tokens, runs)
    yield CounterMetricFamily("celeriac_compactions", "Contexts compacted", totals.get("compactions", 0))
    yield CounterMetricFamily("celeriac_cost_dollars", "Cost of priced model calls", totals.get("cost", 0))


@contextmanager
def serve_metrics(client: Client, host: str, port: int) -> Iterator[int]:
    """Yields the port, which is a free one if `port` is 0."""
    registry = CollectorRegistry()
    registry.register(OverviewCollector(client))
    try:
        server, _ = start_http_server(port, host, registry)
    except OSError as error:
        raise ConfigError(f"Cannot serve metrics on {host}:{port}: {error.strerror}") from None
    with server:
        try:
            yield server.server_port
        finally:
            server.shutdown()
