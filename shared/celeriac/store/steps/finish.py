"""The step that gives a run's result to its agent's `on_finish`."""

from celeriac.store.scripts import Op
from celeriac.store.standings import Standing
from celeriac.store.steps.base import Claim, Step


class FinishStep(Step):
    """It has a copy of the run as it ended, so a retry or a deletion since changes nothing. It emits no events."""

    def __init__(self, claim: Claim, answer: bytes | None) -> None:
        super().__init__(claim)
        self.result = Standing(claim.run, answer=answer).result()

    def close(self) -> Op[bool]:
        """End the step."""
        return self._commit("worker/close_finish")
