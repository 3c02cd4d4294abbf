"""Submitting, reading and controlling runs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from celeriac._support.bounds import MAX_DEPLOY_SECONDS
from celeriac._support.codec import build, dumps, encode_message, loads
from celeriac.attachments import Attachment
from celeriac.attachments.stored import contents
from celeriac.events import Event
from celeriac.messages import Message, ToolCall
from celeriac.results import FINAL_STATUSES, Approval, PendingCall, Result, RunInfo
from celeriac.store import ids
from celeriac.store.events import EventPage, open_pieces
from celeriac.store.records import StepState
from celeriac.store.scripts import Command, Op, T, milliseconds, pairs, script
from celeriac.store.search import tags_of
from celeriac.store.standings import Standing
from celeriac.submission import Submission


def submit(namespace: str, job: Submission, *, summarizes: bool = False) -> Op[tuple[str, str]]:
    """Create a run. Returns its id and its session's; with no session id, the run's serves as one.

    A run that `summarizes` does only that, and its prompt is not stored.
    """
    run_id = ids.new_id()
    history = [encode_message(_placed(message, run_id, seq)) for seq, message in enumerate(job.messages)]
    prompt = Message("user", job.prompt, run_id=run_id, attachments=tuple(job.attachments or ()))
    attachments = contents(each for message in (*job.messages, prompt) for each in message.attachments)
    created = yield from script(
        "client/submit",
        namespace,
        run=run_id,
        session=ids.escape(job.session_id or run_id),
        agent=job.agent_id,
        prompt=None if summarizes else encode_message(prompt),
        summarizes=summarizes or None,
        attachments=attachments or None,
        idempotency=job.idempotency_key and ids.escape(job.idempotency_key),
        history=history or None,
        limits=job.limits or None,
        deps=job.encoded_deps if job.deps else None,
        metadata=dumps(job.metadata) if job.metadata else None,
        tags=tags_of(job.metadata) if job.metadata else None,
        instructions=dumps(job.instructions) if job.instructions else None,
        priority=job.priority or None,
        fairness=ids.escape(job.fairness_key)
        if job.fairness_key and job.fairness_key != job.agent_id
        else None,
        countdown=math.ceil(job.seconds_to_wait * 1000) if job.seconds_to_wait else None,
        eta=None if job.start_at is None else math.ceil(job.start_at * 1000),
        patience=milliseconds(MAX_DEPLOY_SECONDS),
    )
    reply = pairs(created)
    return reply["run"].decode(), ids.unescape(reply["session"].decode())


def _placed(message: Message, run_id: str, seq: int) -> Message:
    """The message with the execution ids that its position gives it. Results follow their call, in order."""
    if message.role == "tool":
        return replace(message, execution_id=ids.execution_id(run_id, seq))
    return with_execution_ids(message, run_id, seq)


def with_execution_ids(message: Message, run_id: str, seq: int) -> Message:
    """The message at position `seq`, with each call named after the position of its result."""
    calls = tuple(
        ToolCall(call.id, call.name, call.arguments, ids.execution_id(run_id, at), call.malformed, call.extra)
        for at, call in enumerate(message.tool_calls, seq + 1)
    )
    return replace(message, tool_calls=calls) if calls else message


def _wait(cursors: dict[bytes, bytes], seconds: float) -> Command:
    block = max(1, int(seconds * 1000))
    return (b"XREAD", b"COUNT", 20, b"BLOCK", block, b"STREAMS", *cursors, *cursors.values())


@dataclass(frozen=True, slots=True)
class RunOps:
    """Operations on one run. Each raises `NotFoundError` if there is no such run."""

    namespace: str
    id: str

    def _script(self, name: str, **values: Any) -> Op[Any]:
        return script(name, self.namespace, run=ids.escape(self.id), **values)

    def _standing(self, *, answer: bool) -> Op[Standing]:
        return Standing.decode(pairs((yield from self._script("client/read_run", answer=answer))))

    def standing(self) -> Op[Standing]:
        """The run's record, and what it waits for."""
        return self._standing(answer=False)

    def info(self) -> Op[RunInfo]:
        """The run as it stands."""
        return (yield from self._standing(answer=False)).info()

    def result(self) -> Op[tuple[RunInfo, Result | None]]:
        """The run as it stands, and its result if it has ended."""
        standing = yield from self._standing(answer=True)
        return standing.info(), standing.result() if standing.run.status in FINAL_STATUSES else None

    def events(self, after: str | None, *, follow: bool = False) -> Op[EventPage]:
        """A page of events, from the start or after an event's id.

        With `follow`, the run's text is written as it comes for the next eight seconds at least.
        """
        reply = yield from self._script("client/read_events", after=after, follow=follow or None)
        return EventPage.decode(self.id, pairs(reply))

    def last_turns(
        self, turns: int, since: str | None = None, before: str | None = None
    ) -> Op[tuple[list[Event], bool]]:
        """The events of the last turns but for streamed text, in order, and whether earlier ones were left out.

        `since` is the id of the oldest event to give, and `before` of one that is newer than all to give.
        """
        events: list[Event] = []
        while True:
            reply = yield from self._script("client/read_turns", turns=turns, since=since, before=before)
            page = EventPage.decode(self.id, pairs(reply))
            events += page.events
            turns -= sum(event.type == "model_call" for event in page.events)
            if page.caught_up or turns <= 0:
                return events[::-1], not page.caught_up
            before = page.cursor

    def delegates(self) -> Op[tuple[list[RunInfo], bool]]:
        """The runs that it delegated to, oldest first, and whether those are sure to be all."""
        reply = pairs((yield from self._script("client/read_delegates")))
        found = [Standing.decode(pairs(each)).info() for each in reply["found"]]
        return sorted(found, key=lambda info: (info.created_at, info.id)), bool(reply["whole"])

    def wait_for_events(self, page: EventPage, cursor: str, seconds: float) -> Op[list[Event]]:
        """Wait up to `seconds` for what comes after a follower's last page, and the text since up to `cursor`.

        Returns more of that text if nothing else has happened. Otherwise the next page has the news.
        """
        session, piece = self._keys_of(page.session.decode()), cursor.encode()
        streams = {session + b"events": page.newest}
        if page.streaming:
            streams[session + b"text"] = piece
        found = dict((yield _wait(streams, seconds)) or ())
        entries = found.pop(session + b"text", None)
        is_more = entries and not found and entries[-1][0].partition(b"-")[0] == piece.partition(b"-")[0]
        return open_pieces(self.id, entries) if is_more else []

    def wait_for_end(self, session_id: str, seconds: float) -> Op[None]:
        """Return once the run has ended, or after `seconds`."""
        yield _wait({self._keys_of(ids.escape(session_id)) + f"done:{self.id}".encode(): b"0-0"}, seconds)

    def _keys_of(self, session: str) -> bytes:
        return f"{self.namespace}:{{{session}}}:".encode()

    def _calls(self, state: StepState, kind: Callable[[str, str, str, dict[str, Any]], T]) -> Op[list[T]]:
        found = []
        for reply in map(pairs, (yield from self._script("client/read_calls", state=state))):
            call = build(ToolCall, loads(reply["call"]))
            args = loads(reply["args"]) if reply.get("args") else call.arguments
            found.append(kind(call.execution_id, reply["run"].decode(), call.name, args))
        return found

    def approvals(self) -> Op[list[Approval]]:
        """The calls of the run and its delegates that wait for a decision."""
        return self._calls("approval", Approval)

    def pending_calls(self) -> Op[list[PendingCall]]:
        """The calls of the run and its delegates that wait for a result."""
        return self._calls("deferred", PendingCall)

    # The nonce lets a script recognise a request that is sent again after a dropped connection.

    def cancel(self) -> Op[bool]:
        """End the run. False if it had ended already."""
        return bool((yield from self._script("client/cancel", nonce=ids.new_id())))

    def retry(self) -> Op[None]:
        """Resume a failed run."""
        yield from self._script("client/retry", nonce=ids.new_id())

    def steer(self, text: str) -> Op[None]:
        """Leave a user message for the next turn."""
        message = encode_message(Message("user", text, run_id=self.id))
        yield from self._script("client/steer", nonce=ids.new_id(), message=message)

    def decide(
        self, execution_id: str, *, approved: bool, reason: str = "", args: bytes | None = None
    ) -> Op[None]:
        """Let a parked call run, with other `args` as JSON if given, or answer it with a denial."""
        denial = "Error: this call was denied and did not run." + (f" Reason: {reason}" if reason else "")
        event = {"execution_id": execution_id, "approved": approved, "reason": reason}
        yield from self._script(
            "client/decide",
            nonce=ids.new_id(),
            step=ids.escape(execution_id),
            event=dumps(event if args is None else {**event, "args": loads(args)}),
            denial=None if approved else dumps(denial),
            args=args,
        )

    def resolve(
        self, execution_id: str, text: str, *, is_error: bool, attachments: tuple[Attachment, ...] = ()
    ) -> Op[None]:
        """Give a deferred call its result."""
        answer = encode_message(Message("tool", text, is_error=is_error, attachments=attachments))
        yield from self._script(
            "client/resolve",
            nonce=ids.new_id(),
            step=ids.escape(execution_id),
            answer=answer,
            attachments=contents(attachments) or None,
        )
