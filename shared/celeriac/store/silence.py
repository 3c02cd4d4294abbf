"""Tells a silent connection from a slow server, which would keep a new connection waiting too."""

from collections.abc import Callable
from typing import Any

from redis import exceptions

SILENT = "The connection has gone silent"
PROBE = (b"EVAL", b"return 1", 0)
"""A script, since a server that has paused writes for a failover holds scripts back and answers the rest."""


def is_silent(can_read: Callable[[float], bool], new_connection: Callable[[], Any], patience: float) -> bool:
    """Whether the server answers a new connection, and `patience` seconds later still not the old one.

    `can_read` waits so many seconds for the old one's reply.

    Raises:
        redis.TimeoutError: It answers neither.
    """
    witness = new_connection()
    try:
        witness.connect()
        witness.send_command(*PROBE, check_health=False)
        witness.read_response()
    except exceptions.TimeoutError:
        if can_read(0):
            return False
        raise
    except exceptions.RedisError:
        return False  # A full or busy server says nothing about this connection.
    finally:
        witness.disconnect()
    return not can_read(patience)
