"""A short-lived queue, by which a worker learns whether its broker reads the store's lists."""

from celeriac.store.ids import new_id
from celeriac.store.scripts import Op

_LIFE_SECONDS = 60


def place_probe(namespace: str) -> Op[str]:
    """Make a queue of one message that nobody consumes, and return its name."""
    name = f"{namespace}.probe-{new_id()}"
    yield (b"LPUSH", name, b"")
    yield (b"EXPIRE", name, _LIFE_SECONDS)
    return name


def remove_probe(name: str) -> Op[None]:
    """Delete a queue that `place_probe` made."""
    yield (b"DEL", name)
