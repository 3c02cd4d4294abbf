import textwrap

import pytest

from celeriac.config import load_agents
from celeriac.errors import ConfigError


@pytest.fixture
def write(tmp_path):
    def write(content, name="agents.yaml"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def agent(write):
    """Loads one agent. Its settings start on line 3."""

    def agent(settings, model="openai:gpt-4o"):
        lines = textwrap.dedent(settings).strip("\n") + (f"\nmodel: {model}" if model else "")
        return load_agents(write("agents:\n  - id: a\n" + textwrap.indent(lines, "    ")))["a"]

    return agent


@pytest.fixture
def refusal():
    def refusal(action, *args, **kwargs):
        with pytest.raises(ConfigError) as caught:
            action(*args, **kwargs)
        return str(caught.value)

    return refusal
