"""Checks a client's JSON schema, and an answer against it, in a process of its own.

A pattern, or a few $refs that multiply, can take hours. A thread would not do: `re` holds the GIL, and
nothing can stop it.
"""

import asyncio
import atexit
import json
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from celeriac_workers.http.errors import Json

CHECK_SECONDS = 2.0
"""Of CPU time, so that a busy machine fails no check."""

_PROGRAM = str(Path(__file__).with_name("program.py"))
_OUT_OF_TIME = 1 if sys.platform == "win32" else -signal.SIGPROF


class _Checker:
    """Runs `program` from its first question on, and again whenever it has ended."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._thread = ThreadPoolExecutor(1, "celeriac-schemas")
        atexit.register(self._close)

    async def ask(self, schema: Json, answer: str | None) -> str | None:
        return await asyncio.wrap_future(self._thread.submit(self._ask, schema, answer))

    def _ask(self, schema: Json, answer: str | None) -> str | None:
        question = json.dumps([CHECK_SECONDS, schema, answer]).encode() + b"\n"
        for _ in range(2):  # Something else may have ended it, which says nothing of this schema.
            if reply := self._exchange(question):
                problem: str | None = json.loads(reply)
                return problem
            if (status := self._close()) == _OUT_OF_TIME:
                return f"checking it takes more than {CHECK_SECONDS:g} s. Simplify the schema or its patterns"
        raise RuntimeError(f"The process that checks JSON schemas ended with status {status}")

    def _exchange(self, question: bytes) -> bytes:
        if self._process is None:
            # As a script it imports none of the server. In a session of its own it gets no Ctrl-C.
            self._process = subprocess.Popen(
                [sys.executable, "-P", _PROGRAM],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                start_new_session=True,
            )
        assert self._process.stdin and self._process.stdout
        try:
            self._process.stdin.write(question)
            self._process.stdin.flush()
        except OSError:
            return b""
        return self._process.stdout.readline()

    def _close(self) -> int | None:
        if (process := self._process) is None:
            return None
        self._process = None
        with suppress(OSError), process:  # This closes its input, at which it ends, and waits.
            pass
        return process.returncode


_checker = _Checker()


async def fault_of(schema: Json) -> str | None:
    """Why the schema cannot be used, if it cannot."""
    return await _checker.ask(schema, None)


async def misfit_of(answer: str, schema: Json) -> str | None:
    """Why the JSON text does not fit the schema, if it does not."""
    return await _checker.ask(schema, answer)
