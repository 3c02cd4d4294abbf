import pytest
from fastapi import FastAPI
from fastapi.testclient import TestClient

from celeriac_workers.http import create_app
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


@pytest.fixture
def mount(lab, redis_server, monkeypatch):
    monkeypatch.delenv("CELERIAC_API_KEY", raising=False)

    def mount(peer="127.0.0.1", **options):
        app = FastAPI()
        app.middleware("http")(lambda request, call_next: call_next(request))
        app.mount("/agents", create_app(redis_server.url, namespace=lab.namespace, **options))
        # Outside a `with` block it sends no lifespan events, and has a new event loop for each request.
        return TestClient(app, "http://localhost:8000/agents/v1", client=(peer, 1))

    return mount
