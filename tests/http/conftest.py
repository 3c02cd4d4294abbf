import pytest

from tests.http.common import AGENTS, KEY, Server
from tests.http.strict import StrictOpenAI
from tests.support.lab import Lab


@pytest.fixture(scope="session")
def lab(redis_server, tmp_path_factory):
    with Lab(redis_server.url, tmp_path_factory.mktemp("lab"), AGENTS) as lab:
        lab.start_workers("all")
        yield lab


@pytest.fixture(scope="session")
def start_server(lab, redis_server, tmp_path_factory):
    def start(url=redis_server.url, **env):
        return Server(tmp_path_factory.mktemp("server"), url, lab.namespace, **env)

    return start


@pytest.fixture(scope="session")
def server(start_server):
    with start_server(CELERIAC_API_KEY=KEY) as server:
        yield server


@pytest.fixture
def api(server):
    with StrictOpenAI(server.url, KEY) as api:
        yield api
