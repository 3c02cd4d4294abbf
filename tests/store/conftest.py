import pytest

from tests.store.driver import FakeServer, Store, controlled_clock
from tests.support.servers import RedisServer


@pytest.fixture(scope="session")
def own_server(tmp_path_factory):
    """Apart from the shared one, because these tests empty it and look at all of its keys."""
    with RedisServer(tmp_path_factory.mktemp("store")) as server:
        yield server


@pytest.fixture(params=["real", "fakeredis"])
def server(request):
    """Each place where the scripts run: a real server, and the fakeredis of `in_process`."""
    return request.getfixturevalue("own_server") if request.param == "real" else FakeServer()


@pytest.fixture
def store(server):
    with controlled_clock(), Store(server) as store:
        yield store
