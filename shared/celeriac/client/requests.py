"""Checks what callers pass, and waits for runs. Both clients run these operations."""

import math
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from celeriac._support.bounds import MAX_REPLY_BYTES, MAX_TOOL_OUTPUT_CHARS
from celeriac._support.checks import check_id, check_object, check_text
from celeriac.attachments.stored import checked_for_result
from celeriac.errors import InputError, NotFoundError, StoreUnavailableError
from celeriac.events import Event
from celeriac.results import Result, RunInfo
from celeriac.settings import Settings
from celeriac.store.events import EventPage
from celeriac.store.runs import RunOps, submit
from celeriac.store.scripts import Op, T
from celeriac.store.sessions import SessionOps
from celeriac.submission import History, Submission

_POLL_SECONDS = 5.0
_RECONNECT_SECONDS = 0.25


def locate(url: str | None, namespace: str | None) -> tuple[str, str]:
    """The URL and namespace to use: those given, or else the environment's."""
    settings = Settings.from_env()
    settings = replace(
        settings, redis_url=url or settings.redis_url, namespace=namespace or settings.namespace
    )
    return settings.find_redis_url(), settings.namespace


def summarize(namespace: str, agent_id: str, session_id: str, history: History | None) -> Op[tuple[str, str]]:
    """What `Client.summarize` does. Returns the ids of the run and its session."""
    job = Submission(agent_id, "Summarize", check_id("session id", session_id), history=history)
    return submit(namespace, job, summarizes=True)


def approve(run: RunOps, execution_id: str, args: Mapping[str, Any] | None) -> Op[None]:
    """What `Run.approve` does."""
    encoded = None if args is None else check_object("args", args, MAX_REPLY_BYTES)
    return run.decide(check_id("execution id", execution_id), approved=True, args=encoded)


def deny(run: RunOps, execution_id: str, reason: str) -> Op[None]:
    """What `Run.deny` does."""
    check_text("reason", reason, allow_blank=True)
    return run.decide(check_id("execution id", execution_id), approved=False, reason=reason)


def resolve(run: RunOps, execution_id: str, value: Any, error: str | None) -> Op[None]:
    """What `Run.resolve` does."""
    from celeriac.tools.rendering import Output, render

    if error is not None and value is not None:
        raise InputError("Give a value or an error, not both")
    output = render(value) if error is None else Output(f"Error: {check_text('error', error)}")
    text, attachments = output.text, checked_for_result(output.attachments)
    if len(text) > MAX_TOOL_OUTPUT_CHARS:
        raise InputError(f"The result has {len(text):,} characters; the limit is {MAX_TOOL_OUTPUT_CHARS:,}")
    return run.resolve(
        check_id("execution id", execution_id), text, is_error=error is not None, attachments=attachments
    )


def tool_output(session: SessionOps, execution_id: str) -> Op[str]:
    """What `Session.tool_output` does."""
    text = yield from session.tool_output(check_id("execution id", execution_id))
    if text is None:
        raise NotFoundError(f"Session {session.id!r} has no tool output with the id {execution_id!r}")
    return text


def _standing(info: RunInfo) -> str:
    return f"it is {info.status}" + (f" for {info.waiting_for}" if info.waiting_for else "")


class Wait:
    """Waits on one run until a deadline, through any outage of a Redis that this client has reached before."""

    def __init__(self, run: RunOps, timeout: float | None, has_connected: Callable[[], bool]) -> None:
        self._run = run
        self._timeout = timeout
        self._deadline = math.inf if timeout is None else time.monotonic() + timeout
        self._has_connected = has_connected

    def _time_left(self, problem: str) -> float:
        if (left := self._deadline - time.monotonic()) <= 0:
            raise TimeoutError(f"Run {self._run.id} did not end within {self._timeout} s: {problem}")
        return min(left, _POLL_SECONDS)

    def _patiently(self, attempt: Callable[[], Op[T | None]]) -> Op[T]:
        while True:
            try:
                if (value := (yield from attempt())) is not None:
                    return value
            except StoreUnavailableError as error:
                if not self._has_connected():
                    raise
                yield min(self._time_left(str(error)), _RECONNECT_SECONDS)

    def result(self) -> Op[Result]:
        """The run's result. Raises `TimeoutError` at the deadline."""

        def attempt() -> Op[Result | None]:
            info, result = yield from self._run.result()
            if result is None:
                yield from self._run.wait_for_end(info.session_id, self._time_left(_standing(info)))
            return result

        return self._patiently(attempt)


class EventFeed(Wait):
    """A run's events, a page at a time, until `ended`."""

    def __init__(
        self,
        run: RunOps,
        timeout: float | None,
        has_connected: Callable[[], bool],
        after: str | None,
        follow: bool,
    ) -> None:
        super().__init__(run, timeout, has_connected)
        if after is not None and not (
            isinstance(after, str) and re.fullmatch(r"[0-9]{1,16}-[0-9]{1,17}", after)
        ):
            raise InputError(f"{after!r} is not the id of an event")
        self._cursor = after
        self._follow = follow
        self._page: EventPage | None = None
        self._read_by = 0.0
        """When a page is read even if text keeps coming, since that is what marks the run as followed."""
        self.ended = False

    def next_page(self) -> Op[list[Event]]:
        """The next events, once there are any. Raises `TimeoutError` at the deadline."""
        return self._patiently(self._read)

    def _read(self) -> Op[list[Event] | None]:
        if self._page and self._page.caught_up and self._cursor:
            seconds = min(self._time_left("it is still going"), self._read_by - time.monotonic())
            if seconds > 0 and (
                text := (yield from self._run.wait_for_events(self._page, self._cursor, seconds))
            ):
                self._cursor = text[-1].id
                return text
        page = yield from self._run.events(self._cursor, follow=self._follow)
        self._page, self._cursor, self._read_by = page, page.cursor, time.monotonic() + _POLL_SECONDS
        self.ended = page.caught_up and (page.run_ended or not self._follow)
        return page.events
