"""An agent's models, ready to be called."""

import math
from collections.abc import Sequence

from celeriac.config.models import ModelConfig
from celeriac.store.steps import Gate
from celeriac_tasks.providers import create_provider


class Model:
    """A configured model and the adapter that speaks to it."""

    def __init__(self, config: ModelConfig) -> None:
        self.config = config
        self.provider = create_provider(config)
        self.label = f"{config.provider}:{config.name}"
        host = (config.base_url or "").rpartition("@")[2].partition("?")[0]
        self.key = f"model {self.label} {host}"
        """What the cluster knows it by."""
        limits = config.max_concurrency, config.requests_per_minute, config.tokens_per_minute
        self.gate = Gate(self.key, *limits) if any(limits) else None
        self.reached_at = -math.inf
        """When this process last told the store that the model's server answers."""


class Chain:
    """A model and its fallbacks. Steps on the same chain wait out its outages together."""

    def __init__(self, models: Sequence[Model]) -> None:
        self.models = models
        self.outage = "outage of " + ", ".join(model.key for model in models)
        self.retry_seconds = models[0].config.retry_seconds
