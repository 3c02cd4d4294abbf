"""A deployment with one scripted model, which many tests can share by changing the script."""

import contextlib
import itertools
import json
import uuid

from celeriac.testing import ScriptedModel
from tests.support.deployment import Deployment


class Lab(Deployment):
    """Each agent gets the scripted model, under the agent's id as its name.

    A `model`, `fallback_models` entry or `context.summary.model` mapping overrides that model's settings.
    """

    def __init__(self, redis_url, folder, agents, *, context_window=None, **options):
        self._stack = contextlib.ExitStack()
        self._script = None
        self.model = self._stack.enter_context(
            ScriptedModel(lambda request: self._script(request), context_window=context_window)
        )
        super().__init__(redis_url, folder, [self._with_model(agent) for agent in agents], **options)

    def __exit__(self, *error):
        super().__exit__(*error)
        self._stack.close()

    def _with_model(self, agent):
        def model(overrides):
            return self.model.config(**{"name": agent["id"], "context_window": 100_000, **overrides})

        agent = {**agent, "model": model(agent.get("model", {}))}
        if "fallback_models" in agent:
            agent["fallback_models"] = [model(each) for each in agent["fallback_models"]]
        summary = agent.get("context", {}).get("summary", {})
        if isinstance(summary.get("model"), dict):
            agent["context"] = {**agent["context"], "summary": {**summary, "model": model(summary["model"])}}
        return agent

    def deploy(self, agents):
        """Workers that start from here on get this agents file. Those that run keep theirs."""
        self.agents_file = self.folder / f"agents-{uuid.uuid4().hex[:6]}.json"
        self.agents_file.write_text(json.dumps({"agents": [self._with_model(agent) for agent in agents]}))

    def script(self, *replies):
        """Answer with these in order, or with one function of the request. Forgets earlier requests."""
        self.model.requests.clear()
        self.model.rejected.clear()
        positions = itertools.count()
        self._script = replies[0] if callable(replies[0]) else lambda _: replies[next(positions)]

    @property
    def requests(self):
        return self.model.requests

    def run(self, agent_id, prompt="Go", **options):
        """Submit and wait. Returns the run and its result."""
        run = self.client.submit(agent_id, prompt, **options)
        return run, run.result(timeout=90)


def events_of(run, kind):
    """The data of the run's events of one type, so far."""
    return [event.data for event in run.events(follow=False) if event.type == kind]


def tool_results(request):
    return [message["content"] for message in request["messages"] if message["role"] == "tool"]
