"""A run's record, as the `RunInfo` and `Result` that users get."""

from dataclasses import dataclass
from typing import Any, Self

from celeriac._support.codec import decode_message, loads
from celeriac.results import Result, RunInfo
from celeriac.store import ids
from celeriac.store.records import RunRecord


@dataclass(frozen=True, slots=True)
class Standing:
    """How a run stands."""

    run: RunRecord
    waiting_for: str | None = None
    wake: int | None = None
    """When its first timer ends."""
    answer: bytes | None = None

    @classmethod
    def decode(cls, reply: dict[str, Any]) -> Self:
        """From what `standing_of` in Lua returns."""
        reason = reply.get("waiting_for")
        run = RunRecord.decode(loads(reply["run"]))
        return cls(run, reason and reason.decode(), reply.get("wake"), reply.get("answer"))

    def info(self) -> RunInfo:
        """As users see it."""
        run = self.run
        return RunInfo(
            id=run.id,
            agent_id=run.agent,
            session_id=ids.unescape(run.session),
            status="waiting" if self.waiting_for else run.status,
            created_at=run.created / 1000,
            started_at=_seconds(run.started),
            finished_at=_seconds(run.finished),
            turns=run.turns,
            tool_calls=run.tool_calls,
            usage=run.usage,
            error=loads(run.error or "null"),
            parent_id=run.parent,
            waiting_for=self.waiting_for,
            retry_at=_seconds(self.wake),
            metadata=loads(run.metadata or "{}"),
        )

    def result(self) -> Result:
        """For a run that has ended, and was read with its answer."""
        info = self.info()
        return Result(
            run_id=info.id,
            session_id=info.session_id,
            status=info.status,
            content=decode_message(self.answer).text if self.answer else "",
            error=info.error,
            tool_calls=info.tool_calls,
            usage=info.usage,
            output=loads(self.run.output or "null"),
            metadata=info.metadata,
        )


def _seconds(milliseconds: int | None) -> float | None:
    return None if milliseconds is None else milliseconds / 1000
