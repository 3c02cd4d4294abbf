"""A provider whose extra is not installed."""

import sys

import pytest

from celeriac import Agent, ConfigError
from celeriac_tasks.providers import adapters
from celeriac_tasks.runtime.agents import check_agent


def test_the_error_names_the_extra_and_none_of_our_modules(monkeypatch):
    monkeypatch.setitem(sys.modules, f"{adapters.__name__}.aws", None)
    monkeypatch.delattr(adapters, "aws", raising=False)
    monkeypatch.delitem(sys.modules, f"{adapters.__name__}.bedrock", raising=False)
    with pytest.raises(ConfigError, match=r"^Agent 'a': the bedrock provider needs .*\[bedrock\]'$"):
        check_agent(Agent(id="a", model="bedrock:us.amazon.nova-pro-v1:0"))
