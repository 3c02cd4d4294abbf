"""A step's handle on its claim, its agent and its process."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from celeriac.store.records import StepNote
from celeriac.store.scripts import Op
from celeriac.store.steps import Step
from celeriac_tasks.runtime.agents import LoadedAgent
from celeriac_tasks.runtime.leases import Lease, LeaseLostError
from celeriac_tasks.runtime.services import Runtime

S = TypeVar("S", bound=Step)


@dataclass(frozen=True, slots=True)
class Job(Generic[S]):
    """A claimed step, with its agent."""

    runtime: Runtime
    agent: LoadedAgent
    step: S
    lease: Lease

    def commit(self, op: Callable[..., Op[bool]], *args: Any) -> None:
        """Run one of the step's commits. Raises `LeaseLostError` if the step is no longer this worker's."""
        if not self.runtime.store(op, *args):
            raise LeaseLostError
        if self.agent.hooks:
            self.runtime.wake_hooks(self.step.run_id)

    def retry_later(
        self, reason: str, seconds: float, note: StepNote | None = None, outage: str | None = None
    ) -> None:
        """End this attempt. The next one finds `note` on its step, and waits for `outage` to end."""
        step = self.step
        data = {
            "step": step.id,
            "attempt": step.attempt + 1,
            "reason": reason,
            "delay_ms": round(seconds * 1000),
        }
        step.emit("retry", data)
        self.commit(step.defer, seconds, step.failures + 1, note, outage)
