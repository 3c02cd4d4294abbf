"""Lets the kernel gather a stream's tokens while a process reads many streams.

Waking a thread costs several times as much as parsing a token. So a busy process pauses between a stream's
reads, and one read takes many tokens. A process with few streams never pauses.
"""

import time
from collections.abc import Generator, Iterable

from celeriac._support.forks import after_fork
from celeriac_tasks.providers.wire.reader import ReplyReader
from celeriac_tasks.providers.wire.waiting_line import WaitingLine

_FEW_STREAMS = 32
_READS_A_SECOND = 2000  # For all streams together, until the longest pause is reached.
_LONGEST_PAUSE = 0.1
_PROMPT_READS = 6  # In every dialect, enough for the events that open a reply and for its first text.
_BACKLOG_BYTES = 16 * 1024

_streams: set[ReplyReader] = set()
_line = WaitingLine()
after_fork(_streams.clear)
after_fork(_line.reset)


def gathered(chunks: Iterable[bytes], reader: ReplyReader) -> Generator[bytes, None, None]:
    """The same chunks, with pauses between them. Close it when done."""
    began = 0.0
    try:
        for count, chunk in enumerate(chunks, 1):
            read_at = time.monotonic()
            yield chunk
            if count == _PROMPT_READS:
                began = read_at
                _streams.add(reader)
            elif began and len(_streams) > _FEW_STREAMS and len(chunk) < _BACKLOG_BYTES and not reader.finish:
                pause = min(_LONGEST_PAUSE, len(_streams) / _READS_A_SECOND)
                if read_at - began >= pause:  # A quick reply stays quick.
                    _line.wait_until(read_at + pause)
    finally:
        _streams.discard(reader)
