"""Turns a request's messages into a run."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from celeriac import AsyncRun, Message
from celeriac.errors import InputError, StateError
from celeriac.history import from_openai
from celeriac_workers.http.answers import demand
from celeriac_workers.http.errors import Json, invalid
from celeriac_workers.http.exchanges import Exchange
from celeriac_workers.http.parameters import limits_of

_INSTRUCTING = ("system", "developer")
_HISTORY_EXISTS = (
    "The conversation exists, so `input` takes only the new messages, and no earlier replies. "
    "To send a whole history, leave out `conversation` and `previous_response_id`"
)


@dataclass(frozen=True, slots=True)
class Entry:
    """A message of a request."""

    place: str
    """Such as `input[3]`, for errors."""
    message: Json
    """In a format that `submit` takes as history."""

    @property
    def role(self) -> Any:
        """As it was written, if it was."""
        return self.message.get("role")


@dataclass(frozen=True, slots=True)
class Job:
    """What a request asks for."""

    given: Json
    """Its parameters."""
    param: str
    """The one that holds the messages."""
    entries: Sequence[Entry]
    schema: Json | None
    session_id: str | None = None
    session_exists: bool = False


async def submit(exchange: Exchange, job: Job) -> AsyncRun:
    """Start the run. Its prompt is the user's messages at the end, and what precedes them is its history."""
    history, fresh = _split(job)
    with _naming(fresh):
        messages = from_openai([entry.message for entry in fresh], "request")
    said = [message for message in messages if message.role == "user"]
    if not any(message.text.strip() or message.attachments for message in said):
        raise invalid(job.param, f"The user's message in `{job.param}` is empty")
    told = _joined([message for message in messages if message.role == "system"])
    instructions = "\n\n".join(filter(None, [job.given.get("instructions"), told, demand(job.schema)]))
    try:
        with _naming(history):
            run = await exchange.backend.submit(
                job.given["model"],
                _joined(said),
                session_id=job.session_id,
                idempotency_key=exchange.idempotency_key,
                history=[entry.message for entry in history] or None,
                limits=limits_of(job.given),
                metadata=job.given.get("metadata"),
                instructions=instructions or None,
                attachments=[each for message in said for each in message.attachments] or None,
            )
    except StateError:
        raise invalid(job.param, _HISTORY_EXISTS) from None
    # With a key the client will be back for this very run.
    if not (job.given.get("background") or exchange.idempotency_key):
        exchange.on_leave = run.cancel
    return run


def _split(job: Job) -> tuple[Sequence[Entry], Sequence[Entry]]:
    """The history, and the messages that make the prompt and add to the instructions."""
    entries = job.entries
    start = len(entries)
    while start and entries[start - 1].role in ("user", *_INSTRUCTING):
        start -= 1
    asking = [index for index in range(start, len(entries)) if entries[index].role == "user"]
    if not asking:
        raise invalid(job.param, f"`{job.param}` must end with a message from the user")
    # A new session keeps the earlier messages as they came. One that exists takes only a prompt.
    if not job.session_exists:
        start = asking[-1]
    return entries[:start], entries[start:]


def _joined(messages: Sequence[Message]) -> str:
    return "\n\n".join(message.text for message in messages if message.text)


@contextmanager
def _naming(entries: Sequence[Entry]) -> Iterator[None]:
    """Has an error about one of these name its place in the request."""
    try:
        yield
    except InputError as error:
        if not (found := re.fullmatch(r"history\[(\d+)\](.*)", str(error), re.DOTALL)):
            raise
        place = entries[int(found[1])].place
        raise invalid(place, place + found[2]) from None
