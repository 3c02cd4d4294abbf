"""Rebuilds a response from its run's events."""

from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from typing import Self, TypeVar

from celeriac import Event, RunInfo, Usage
from celeriac._support.codec import build
from celeriac._support.excerpts import head_and_tail
from celeriac.errors import NotFoundError
from celeriac_workers.http import schemas
from celeriac_workers.http.answers import UnfitAnswerError, answer_of
from celeriac_workers.http.backend import Backend, patiently
from celeriac_workers.http.errors import ApiError, Json
from celeriac_workers.http.responses import journal
from celeriac_workers.http.responses.draft import Draft
from celeriac_workers.http.responses.items import CallItem, ResponseId

T = TypeVar("T")

MAX_OUTPUT_CHARS = 100_000
_SKIPPED = "This call was skipped: the run has reached its limit of tool calls"


def no_such_response(name: object, param: str | None = None) -> ApiError:
    """The error for an id that names none."""
    return ApiError(404, f"No response has the id {str(name)!r:.200}", param, "not_found")


class Replay:
    """One pass over a run's events, up to the end of one of its responses. Make it with `open`."""

    def __init__(self, backend: Backend, wanted: ResponseId, run: RunInfo, schema: Json | None, echo: Json):
        self._backend = backend
        self._wanted = wanted
        self._run = run
        self._schema = schema
        self._echo = echo
        self._draft = Draft(ResponseId(run.id), run, run.created_at, echo)
        self._approval_ids: dict[str, str] = {}
        """By execution id."""
        self._turn_is_over = False
        self._follows = False
        self._streams = False
        self.cursors: dict[str, str | None] = {}
        """The last event that was read of the run, and of each delegated run that had not ended."""

    @classmethod
    async def open(cls, backend: Backend, wanted: ResponseId, echo: Json | None = None) -> Self:
        """Raises `ApiError` if there is no such run."""
        try:
            run = await backend.run(wanted.run_id).info()
        except NotFoundError:
            raise no_such_response(wanted) from None
        return cls(backend, wanted, run, await backend.note(run, "format"), echo or {})

    async def response(self, *, wait: bool = False) -> Draft:
        """As it stands, or with `wait`, once it has ended. Raises `ApiError` if the run has not reached it."""
        self._follows = wait
        async for _ in self._events():
            pass
        # Only now, since a response that is polled shows no output before its end.
        for item in self._draft.items if self._draft.has_ended else ():
            if isinstance(item, CallItem) and item.status == "completed":
                item.output = await self._output_of(item.event)
        return self._draft

    def stream(self) -> AsyncGenerator[Json]:
        """Its stream events, from the first to the last."""
        self._follows = self._streams = True
        return self._events()

    async def _events(self) -> AsyncGenerator[Json]:
        for event in self._take_events():
            yield event
        async with aclosing(journal.read(self._backend, self._run.id, follow=self._follows)) as entries:
            async for entry in entries:
                await self._apply(entry)
                if self._draft.id == self._wanted and self._draft.has_ended:
                    break
                if isinstance(entry, journal.Pause):
                    self._go_on(entry.requests[0].time)
                    self._draft.begin()
                for event in self._take_events():
                    yield event
        if self._draft.id != self._wanted:
            raise no_such_response(self._wanted)
        for event in self._take_events():
            yield event

    def _take_events(self) -> list[Json]:
        events = self._draft.take_events()
        return events if self._draft.id == self._wanted else []

    def _go_on(self, at: float) -> None:
        self._draft = Draft(self._draft.id.next(), self._run, at, self._echo)

    def _mark(self, event: Event) -> None:
        self.cursors[event.run_id] = event.id
        if event.type == "delegation":
            self.cursors[event.data["run_id"]] = None
        elif event.type == "run_finished" and event.run_id != self._run.id:
            del self.cursors[event.run_id]

    async def _apply(self, entry: Event | journal.Pause) -> None:
        if isinstance(entry, journal.Pause):
            self._mark(entry.requests[-1])
            self._approval_ids |= {item.execution_id: item.id for item in self._draft.ask(entry.requests)}
            return
        self._mark(entry)
        if entry.type in ("model_call", "summary_call"):
            self._draft.usage += build(Usage, entry.data["usage"])
        # Of a delegated run, a client sees only the calls that it was asked about.
        if entry.run_id == self._run.id:
            await self._apply_own(entry)
        elif entry.type == "tool_call" and entry.data["execution_id"] in self._approval_ids:
            await self._apply_call(entry)

    async def _apply_own(self, event: Event) -> None:
        draft = self._draft
        match event.type:
            case "run_started":
                draft.begin()
            case "run_retried":
                self._go_on(event.time)
                self._draft.begin()
            # JSON is sent only once it is known to fit.
            case "text_delta" if self._schema is None and event.data["text"]:
                if self._turn_is_over:
                    draft.close_message()
                self._turn_is_over = False
                draft.write(event.data["text"])
            case "text_reset":
                draft.abandon_message()
            case "model_call":
                self._turn_is_over = True
            case "tool_call":
                await self._apply_call(event)
            case "run_finished":
                await self._finish(event)

    async def _apply_call(self, event: Event) -> None:
        call = self._draft.open_call(event, self._approval_ids.get(event.data["execution_id"]))
        phase = event.data["phase"]
        if phase == "start":
            return
        if phase != "success":
            call.error = event.data.get("error", _SKIPPED)
        elif self._streams and self._draft.id == self._wanted:
            call.output = await self._output_of(event)
        self._draft.close_call(call)

    async def _finish(self, event: Event) -> None:
        draft, status = self._draft, event.data["status"]
        if status != "completed":
            # A reply that was cut off at its length limit is all the answer there is.
            partial = event.data["content"] if self._schema is None else ""
            if partial and not draft.message:
                draft.write(partial)
            draft.abandon_message(keeping=partial)
            return draft.end(status, event.time, event.data["error"])
        result = await self._read(self._backend.run(self._run.id).result)
        try:
            answer = await answer_of(result, self._schema, self._misfit_of)
        except UnfitAnswerError as error:
            return draft.end("failed", event.time, str(error))
        # The stored answer counts, whatever was streamed.
        if draft.message and not answer.startswith(draft.message.text):
            draft.abandon_message()
        if rest := answer[len(draft.message.text) if draft.message else 0 :]:
            draft.write(rest)
        draft.close_message("final_answer")
        return draft.end("completed", event.time)

    async def _misfit_of(self, answer: str, schema: Json) -> str:
        """A check may run out of time on one replica and not on another, so the first verdict is kept."""
        misfit: str | None = await self._read(lambda: self._backend.note(self._run, "misfit"))
        if misfit is None:
            found = await schemas.misfit_of(answer, schema) or ""
            return str(await self._read(lambda: self._backend.keep_note(self._run.id, "misfit", found)))
        return misfit

    async def _output_of(self, event: Event) -> str:
        async def read() -> str:
            run = self._run if event.run_id == self._run.id else await self._backend.run(event.run_id).info()
            return await self._backend.session(run.session_id).tool_output(event.data["execution_id"])

        return head_and_tail(await self._read(read), MAX_OUTPUT_CHARS, "\n[...]\n")

    def _read(self, read: Callable[[], Awaitable[T]]) -> Awaitable[T]:
        return patiently(read) if self._follows else read()
