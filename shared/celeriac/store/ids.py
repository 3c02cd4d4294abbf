"""Ids of runs, sessions and tool calls."""

import base64
import os
from urllib.parse import quote, unquote


def new_id() -> str:
    """Sixty random bits. Short, because models read run ids in execution ids."""
    return base64.b32encode(os.urandom(10))[:12].decode().lower()


def escape(name: str) -> str:
    """A user's id, in a form that is safe inside a key and in a script's input."""
    return quote(name, safe="", errors="surrogatepass")


def unescape(name: str) -> str:
    return unquote(name, errors="surrogatepass")


def execution_id(run_id: str, seq: int) -> str:
    """Names a call by the transcript position of its result, so that finding the output needs no index."""
    return f"{run_id}-{seq}"


def result_seq(execution_id: str) -> int | None:
    position = execution_id.rpartition("-")[2]
    return int(position) if position.isascii() and position.isdigit() and len(position) < 16 else None


def run_of(step_id: str) -> str:
    return step_id.partition("-")[0]


def stream_order(entry_id: bytes) -> tuple[int, int]:
    """Sorts the ids of a stream's entries."""
    milliseconds, _, sequence = entry_id.partition(b"-")
    return int(milliseconds), int(sequence)
