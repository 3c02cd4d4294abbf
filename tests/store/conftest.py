import pytest

from tests.store.driver import Store, controlled_clock
from tests.support.servers import RedisServer


@pytest.fixture(scope="session")
def own_server(tmp_path_factory):
    """Apart from the shared one, because these tests empty it and look at all of its keys."""
    with RedisServer(tmp_path_factory.mktemp("store")) as server:
        yield server


@pytest.fixture
def store(own_server):
    with controlled_clock(), Store(own_server) as store:
        yield store
