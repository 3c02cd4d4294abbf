"""The embedded Valkey server: one for each home, running as long as any command uses it."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from celeriac._support.bounds import MIB
from celeriac.errors import StoreUnavailableError
from celeriac.settings import Settings
from celeriac_workers.platforms import require_posix


def data_folder(settings: Settings) -> Path:
    return settings.home / "valkey"


@contextmanager
def embedded_server(settings: Settings) -> Iterator[str]:
    """Start the home's server, or join it. Yields its URL. The last to leave waits until it has stopped."""
    require_posix("The embedded server", "Set CELERIAC_REDIS_URL to use another server")
    from celeriac_workers.embedded.users import use_server

    folder = data_folder(settings)
    with use_server(settings, folder) as url:
        try:
            yield url
        except StoreUnavailableError as error:
            # Only the command that started the server hears from it, and a full disk takes no log.
            if folder.exists() and shutil.disk_usage(folder).free < MIB:
                raise StoreUnavailableError(f"The disk of {folder} is full. {error}") from None
            raise
