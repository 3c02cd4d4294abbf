import os

import pytest

from tests.providers.wire import KEYS, Wire


@pytest.fixture(autouse=True)
def fake_credentials(monkeypatch):
    """No test sees a real key, and botocore never looks beyond the environment."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "AZURE_", "OPENAI_", "GOOGLE_"))]:
        monkeypatch.delenv(name)
    for name, value in KEYS.items():
        monkeypatch.setenv(name, value)


@pytest.fixture(scope="session")
def wire_server():
    with Wire() as server:
        yield server


@pytest.fixture
def wire(wire_server):
    wire_server.reset()
    return wire_server
