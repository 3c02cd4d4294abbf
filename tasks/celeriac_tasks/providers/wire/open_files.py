"""Makes room for a thousand connections in a process that may open only 1,024 files, as is usual."""

import select
import socket

from celeriac._support.file_limit import allow_open_files

_CROWDED = 128  # Half of macOS's usual limit.
_SELECT_LIMIT = 1024


def out_of_the_way(connected: socket.socket) -> socket.socket:
    """The same connection. Once many files are open, the soft limit is raised and it gets a high number.

    That leaves the low numbers to tools and libraries that call `select`, which takes no others.
    """
    if connected.fileno() < _CROWDED:
        return connected
    try:
        import fcntl
    except ImportError:  # Windows has neither limit.
        return connected
    allow_open_files()
    if connected.fileno() >= _SELECT_LIMIT or not hasattr(select, "poll"):
        return connected
    try:
        number = fcntl.fcntl(connected, fcntl.F_DUPFD_CLOEXEC, _SELECT_LIMIT)
    except OSError:  # The hard limit leaves no room up there.
        return connected
    with connected:
        return socket.socket(connected.family, connected.type, connected.proto, number)
