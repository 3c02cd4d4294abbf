import contextlib

import pytest
from hypothesis.internal.conjecture import providers

from tests.support.lab import Lab
from tests.support.servers import RedisServer

# Hypothesis mixes in literals from whichever of our modules are loaded, which would undo its fixed seed.
providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture(scope="session")
def redis_server(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis")) as server:
        yield server


def _labs(redis_server, tmp_path_factory):
    with contextlib.ExitStack() as stack:

        def make(agents, *roles, url=None, **options):
            """A `Lab` with a worker of each role."""
            folder = tmp_path_factory.mktemp("lab")
            lab = stack.enter_context(Lab(url or redis_server.url, folder, agents, **options))
            if roles:
                lab.start_workers(*roles)
            return lab

        yield make


@pytest.fixture
def make_lab(redis_server, tmp_path_factory):
    yield from _labs(redis_server, tmp_path_factory)


@pytest.fixture(scope="module")
def make_module_lab(redis_server, tmp_path_factory):
    """For a deployment that a module's tests share: starting a worker takes a second or two."""
    yield from _labs(redis_server, tmp_path_factory)
