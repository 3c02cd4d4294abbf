import os
import subprocess
import sys

import pytest

from tests.support.deployment import REPOSITORY
from tests.support.postgres import PostgresServer


@pytest.fixture(scope="session")
def postgres():
    """With the example's tables, and one order."""
    with PostgresServer() as server:
        migrate = [sys.executable, REPOSITORY / "examples/django_shop/manage.py", "migrate"]
        env = {**os.environ, **server.env, "DJANGO_SETTINGS_MODULE": "shop.settings"}
        subprocess.run([*migrate, "--skip-checks"], env=env, check=True)
        server.execute("INSERT INTO shop_order (customer, status) VALUES ('acme', 'shipped')")
        yield server
