"""Sets Django up before users' modules are imported, since they may import models."""

import os
import sys

from celeriac.errors import ConfigError


def set_up_django() -> None:
    """Does nothing unless `DJANGO_SETTINGS_MODULE` is set, and Django is installed and not set up.

    Raises:
        ConfigError: The settings or an installed app cannot be loaded.
    """
    module = os.environ.get("DJANGO_SETTINGS_MODULE")
    if not module:
        return
    try:
        import django
        from django.apps import apps
    except ImportError:
        return  # The variable is meant for another program.
    # Agents may be loaded by an app that Django is loading, and setup() is not re-entrant.
    if apps.ready or apps.loading:
        return
    # As with manage.py and celery, the project may be in the current folder.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        django.setup()
    except (Exception, SystemExit) as error:
        raise ConfigError(
            f"Cannot set Django up with DJANGO_SETTINGS_MODULE={module}: {type(error).__name__}: {error}"
        ) from error
