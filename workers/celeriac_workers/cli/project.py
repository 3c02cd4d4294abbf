"""Commands for the agents file."""

import os
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from celeriac.errors import ConfigError, InputError
from celeriac_workers.cli.options import BaseUrl, File, Json
from celeriac_workers.cli.output import note, print_json
from celeriac_workers.monitoring.wording import harmless, line

if TYPE_CHECKING:
    from celeriac.config.models import Agent

_AGENTS = """\
agents:
  - id: assistant
    instructions: You are a careful assistant. Use a tool when it can give the answer.
    model: {model}
    tools: [agent_tools:current_time, agent_tools:count_words]
    limits:
      max_tool_calls: 20
      max_parallel_tools: 4
"""
_TOOLS = '''\
"""Tools for the agents in agents.yaml. The model sees each signature and docstring."""

from datetime import datetime

from celeriac import tool


# An idempotent tool runs again if its worker dies. Leave that out where a second run would do harm.
@tool(idempotent=True)
def current_time() -> str:
    """The local date and time."""
    return datetime.now().astimezone().isoformat(timespec="seconds")


@tool(idempotent=True, timeout=10)
def count_words(text: str) -> int:
    """Count the words in a text.

    Args:
        text: The text to count.
    """
    return len(text.split())
'''
_DEPLOYMENT_VARIABLES = ("CELERIAC_REDIS_URL", "CELERIAC_BROKER_URL", "CELERIAC_HOME", "CELERIAC_NAMESPACE")


def init(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="Where to write.")] = Path(),
    model: Annotated[str, Option(metavar="SPEC", help="The agent's model.")] = "openai:gpt-5.4-mini",
    base_url: BaseUrl = None,
) -> None:
    """Write an agents file and a tool module to start from."""
    import yaml

    from celeriac_workers.cli.staffing import replace_model

    chosen = replace_model(None, model, base_url).model_dump(exclude_defaults=True)
    mapping = yaml.safe_dump(chosen, default_flow_style=True, sort_keys=False, width=1000).strip()
    files = {folder / "agents.yaml": _AGENTS.format(model=mapping), folder / "agent_tools.py": _TOOLS}
    if taken := [str(path) for path in files if os.path.lexists(path)]:
        raise InputError(f"Nothing was written, as this would replace {' and '.join(taken)}")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in files.items():
            path.write_text(text, encoding="utf-8")
            print(line(f"Wrote {path}"))
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}") from None
    print("Put the provider's API key in the environment or in .env beside these files. Then:")
    print("  " + line(f'celeriac run {folder / "agents.yaml"} "What time is it?"'))


def check(file: File, as_json: Json = False) -> None:
    """Validate an agents file and print the resolved settings."""
    import yaml

    with redirect_stdout(sys.stderr):  # A tool module may print as it is imported.
        agents = activate_file(file)
        report = {"agents": [_resolve(file, agent, agents) for agent in agents.values()]}
    if as_json:
        print_json(report, indent=2)
    else:
        print(harmless(yaml.safe_dump(report, sort_keys=False, allow_unicode=True, width=110)), end="")
        note(f"{file} is valid.")


def activate_file(file: Path, default_model: str | None = None) -> dict[str, "Agent"]:
    """Load the agents and their `.env`, which may not move the deployment: most commands never read it.

    `default_model` serves agents that have no model otherwise, here and in the workers started from here.
    """
    from celeriac.config import activate
    from celeriac.config.variables import read_dotenv

    if default_model and not {**read_dotenv(file.parent), **os.environ}.get("CELERIAC_MODEL"):
        os.environ["CELERIAC_MODEL"] = default_model
    unset = [name for name in _DEPLOYMENT_VARIABLES if name not in os.environ]
    with redirect_stdout(sys.stderr):  # A module of agents may print as it is imported.
        agents = activate(file)
    if misplaced := [name for name in unset if os.environ.get(name)]:
        raise ConfigError(
            f"{', '.join(misplaced)} is set in {file.parent / '.env'}, which commands such as submit and "
            "status never see. Export it in the environment"
        )
    return agents


def _resolve(file: Path, agent: "Agent", agents: dict[str, "Agent"]) -> dict[str, Any]:
    from celeriac.config import describe
    from celeriac_tasks.context.sizing import Sizing
    from celeriac_tasks.runtime.agents import check_agent

    try:
        tool_names = check_agent(agent, agents)
    except ConfigError as error:
        raise ConfigError(f"{file}: {error}") from None
    sizing = Sizing(agent.context, agent.model, 0)
    resolved = {
        "window_tokens": sizing.window,
        "window_is_guess": sizing.guessed,
        "trigger_tokens": sizing.trigger,
    }
    return {**describe(agent), "resolved": {**resolved, "tool_names": tool_names}}
