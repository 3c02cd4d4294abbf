"""How long after a model has written a token a client that follows the run has it."""

import argparse
import asyncio
import multiprocessing
import signal
import socket
import statistics
import time

import orjson

from benchmarks.compare import report
from benchmarks.compare.options import base_parser, positive, run_command
from benchmarks.compare.stack import AGENT_ID, deploy
from benchmarks.compare.workloads import BenchmarkError
from celeriac import AsyncClient

_TOKENS = 400
_TOKEN_SECONDS = 0.02
_ARRIVAL_SECONDS = 2
_HEAD = b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\nconnection: close\r\n\r\n"


def _event(text: str, finish: str | None = None) -> bytes:
    choice = {"index": 0, "delta": {"content": text}, "finish_reason": finish}
    return b"data: %b\n\n" % orjson.dumps({"choices": [choice]})


async def _reply(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """Each token is the time at which it was written."""
    await reader.readuntil(b"\r\n\r\n")
    writer.write(_HEAD)
    for _ in range(_TOKENS):
        writer.write(_event(f"{time.time():.3f} "))
        await asyncio.sleep(_TOKEN_SECONDS)
    writer.write(_event("", "stop") + b"data: [DONE]\n\n")
    await reader.read()
    writer.close()


def _serve(listener: socket.socket) -> None:
    async def serve() -> None:
        await (await asyncio.start_server(_reply, sock=listener, backlog=4096)).serve_forever()

    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # A fork inherits the handler of the command line.
    asyncio.run(serve())


async def _lags(url: str, namespace: str, streams: int) -> list[float]:
    lags: list[float] = []

    async def follow(number: int) -> None:
        await asyncio.sleep(_ARRIVAL_SECONDS * number / streams)
        async for event in (await client.submit(AGENT_ID, "Go")).events(timeout=300):
            if event.type == "text_delta":
                now = time.time()
                lags.extend(now - float(token) for token in event.data["text"].split())

    async with AsyncClient(url, namespace=namespace) as client:
        await asyncio.gather(*map(follow, range(streams)))
    if len(lags) != streams * _TOKENS:
        raise BenchmarkError(f"Followers got {len(lags)} tokens of {streams * _TOKENS}")
    return lags


def follower_lag(args: argparse.Namespace) -> None:
    machine, rows = report.hardware(), []
    with socket.create_server(("127.0.0.1", 0)) as listener:
        multiprocessing.Process(target=_serve, args=(listener,), daemon=True).start()
        with deploy(args.data_dir, f"http://127.0.0.1:{listener.getsockname()[1]}/v1") as (
            server,
            deployment,
        ):
            deployment.start_worker(concurrency=max(args.streams))
            deployment.client.submit(AGENT_ID, "Warm up").result(60)
            for streams in args.streams:
                rounds = (_lags(server.url, deployment.namespace, streams) for _ in range(args.rounds))
                lags = [lag for each in rounds for lag in asyncio.run(each)]
                figures = (statistics.median(lags), statistics.quantiles(lags, n=100)[-1], max(lags))
                rows.append([streams, *(f"{seconds:.2f}" for seconds in figures)])
    table = report.table(["Streams", "Median", "99th percentile", "Longest"], rows)
    report.show(report.section("Seconds from the model to a follower", table, f"{machine}."))


if __name__ == "__main__":
    parser = base_parser("follower_lag", __doc__)
    parser.add_argument("--streams", type=positive, nargs="+", default=[10, 200, 500], help="at once")
    run_command(follower_lag, parser)
