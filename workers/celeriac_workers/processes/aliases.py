"""An agent under an id of its own, for one job of `celeriac run`.

The worker loads the same file or module as the command did, so agents need not be serializable.
"""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass

from celeriac.config import activate
from celeriac.config.models import Agent, ModelConfig
from celeriac.errors import ConfigError

# Not an argument, which any user can read: the model's headers and URL may hold keys.
_VARIABLE = "CELERIAC_RUN_ALIAS"


@dataclass(frozen=True)
class Alias:
    agent_id: str
    id: str
    model: ModelConfig | None
    """In place of the agent's own."""

    def environment(self) -> dict[str, str]:
        """What a worker needs in its environment to serve this alias."""
        model = self.model.model_dump(mode="json") if self.model else None
        return {_VARIABLE: json.dumps([self.agent_id, self.id, model])}

    def apply(self, agents: Mapping[str, Agent]) -> dict[str, Agent]:
        """The agent under its alias, with the agents that it can reach by delegating."""
        if self.agent_id not in agents:
            raise ConfigError(f"The worker loaded no agent {self.agent_id!r}. It has: {', '.join(agents)}")
        agent = agents[self.agent_id]
        own = agent.model_copy(update={"id": self.id, "model": self._model_for(agent)})
        found = [own]
        for each in found:
            found += [agents[name] for name in each.delegates if agents[name] not in found]
        return activate(found)

    def _model_for(self, agent: Agent) -> ModelConfig:
        if self.model is None:
            return agent.model
        if self.model.provider == agent.model.provider:  # A provider class has come by its name only.
            return agent.model.model_copy(update=dict(self.model))
        return self.model


def take_alias() -> Alias | None:
    """The alias that this worker was started for. Its tools do not inherit it."""
    if not (text := os.environ.pop(_VARIABLE, None)):
        return None
    agent_id, alias, model = json.loads(text)
    return Alias(agent_id, alias, ModelConfig.model_validate(model) if model else None)
