"""Finds or starts the workers for one job of `celeriac run`.

Any worker that has an agent's id may take its steps. So where the job's agent could differ from another
worker's of that id, the job runs under an id of its own, which the other workers pass on.
"""

import os
import secrets
import socket
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from celeriac import Client
from celeriac.config import parse_model
from celeriac.config.model_names import infer_provider, misspelt_provider, split_spec
from celeriac.config.models import Agent, ModelConfig
from celeriac.errors import ConfigError, StoreUnavailableError
from celeriac.results import WorkerInfo
from celeriac.settings import ROLES, Settings
from celeriac.store.connection import Connection
from celeriac.store.deployment import DeploymentOps
from celeriac_workers.cli.output import note, worker_log
from celeriac_workers.embedded import data_folder
from celeriac_workers.processes.aliases import Alias
from celeriac_workers.processes.stack import Workers

_HOST = "run"
"""Ends the name of a worker that lasts for one command."""


def replace_model(current: ModelConfig | None, spec: str | None, base_url: str | None) -> ModelConfig:
    """The model that `--model` and `--base-url` ask for. Within one provider, the endpoint and options stay."""
    settings = current.model_dump(exclude_unset=True) if current else {}
    if spec is not None:
        provider, name = split_spec(spec)
        if current and not (provider or infer_provider(name) or misspelt_provider(name)):
            # Any provider serves to check the name, and the agent's own may have no spelling as a spec.
            chosen = parse_model(f"openai:{name}").model_copy(update={"provider": current.provider})
        else:
            chosen = parse_model(spec)
        if settings.get("provider") != chosen.provider:
            settings = {}
        elif settings["name"] != chosen.name:
            settings |= {"context_window": None, "price": None}
        settings |= {"provider": chosen.provider, "name": chosen.name}
    try:
        return ModelConfig.model_validate(settings | ({} if base_url is None else {"base_url": base_url}))
    except ValueError:
        raise ConfigError("--base-url must be a URL such as http://127.0.0.1:8000/v1") from None


class Staff(ExitStack):
    """Holds whatever workers the job needs beyond those that run already."""

    def __init__(
        self, settings: Settings, client: Client, file: Path, roles: Sequence[str] = ("all",)
    ) -> None:
        super().__init__()
        self._settings = settings
        self._client = client
        self._file = file
        self._roles = roles
        self._own: Workers | None = None

    def hire(self, agent: Agent, model: ModelConfig | None) -> str:
        """Returns the agent id to submit to, once workers for it are ready."""
        live = self._live_workers()
        is_known = bool(live) and self._is_known(agent.id)
        if model is None and is_known and self._are_enough(live):
            note(f"Using the running workers, and agent {agent.id} as they loaded it.")
            return agent.id
        if model is None and not is_known and self._is_first():
            self._start({})
            return agent.id
        alias = Alias(agent.id, f"{agent.id[:100]}@{secrets.token_hex(2)}", model)
        self._start(alias.environment())
        return alias.id

    def check(self) -> None:
        """Call this while the job runs. It steps in for workers that have gone."""
        if self._own:
            self._own.check()
            return
        with suppress(StoreUnavailableError):
            if not self._live_workers():
                note("The running workers have gone; starting one.")
                self._start({})

    def hurry(self) -> None:
        """The job is cancelled, so its steps are not worth waiting for."""
        if self._own:
            self._own.patient = False

    def _start(self, env: Mapping[str, str]) -> None:
        self._own = self.enter_context(
            Workers(self._settings, self._file, self._roles, log=worker_log, host=_HOST, env=env)
        )
        self._own.wait_until_ready(self._client)

    def _live_workers(self) -> list[WorkerInfo]:
        return [worker for worker in self._client.overview().workers if not _has_died(worker)]

    def _are_enough(self, live: Sequence[WorkerInfo]) -> bool:
        served = {queue for worker in live if worker.consuming for queue in worker.queues}
        lasting = not any(worker.name.endswith(f"@{_HOST}") for worker in live)
        return lasting and served >= {self._settings.queue(role) for role in ROLES}

    def _is_known(self, agent_id: str) -> bool:
        with closing(Connection(self._settings.find_redis_url())) as redis:
            return redis.run(DeploymentOps(self._settings.namespace).knows_agent(agent_id))

    def _is_first(self) -> bool:
        """Settles which of two commands that start together in one home keeps the plain id."""
        import fcntl  # Not at the top: `init` uses this module on Windows too.

        try:
            lock = self.enter_context((data_folder(self._settings) / "run.lock").open("a"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
        return True


def _has_died(worker: WorkerInfo) -> bool:
    """A killed worker stays listed for a lease. On this machine we can tell sooner."""
    try:
        if worker.host == socket.gethostname():
            os.kill(worker.pid, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
