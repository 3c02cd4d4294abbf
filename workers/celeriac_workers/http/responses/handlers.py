"""The routes under /v1/responses."""

import re
from collections.abc import AsyncGenerator
from contextlib import aclosing

from starlette.responses import Response

from celeriac_workers.http import jobs, parameters
from celeriac_workers.http.answers import schema_of
from celeriac_workers.http.bodies import json_reply, read_object
from celeriac_workers.http.errors import ApiError, Json, after_submitting, invalid
from celeriac_workers.http.exchanges import EventStream, Exchange, frame
from celeriac_workers.http.responses import approvals, polls
from celeriac_workers.http.responses.inputs import Input, as_messages, read_input
from celeriac_workers.http.responses.items import ResponseId
from celeriac_workers.http.responses.replay import Replay, no_such_response
from celeriac_workers.http.responses.sessions import find_session, names_session

_ECHOED = (
    "background",
    "instructions",
    "max_tool_calls",
    "parallel_tool_calls",
    "previous_response_id",
    "tool_choice",
)
_LAST_EVENTS = ("response.completed", "response.failed", "response.incomplete")


async def create(exchange: Exchange) -> Response:
    """POST /v1/responses"""
    backend = exchange.backend
    given = parameters.checked(await read_object(exchange.request), parameters.RESPONSES)
    schema = await schema_of(given.get("text", {}).get("format"), "text.format")
    written = read_input(parameters.require(given, "input"))
    is_decision = await _is_decision(exchange, given, written)
    if is_decision:
        response_id = await approvals.decide(backend, written, given, schema)
    else:
        is_repeat = await backend.is_key_taken(exchange.idempotency_key)
        session = await find_session(backend, given, is_repeat=is_repeat)
        entries = await as_messages(backend, written.items)
        run = await jobs.submit(exchange, jobs.Job(given, "input", entries, schema, *session))
        response_id = ResponseId(run.id)

    echo = {"background": False} | {name: given[name] for name in _ECHOED if name in given}
    exchange.is_resumable = echo["background"]
    with after_submitting(str(response_id), repeatable=is_decision or bool(exchange.idempotency_key)):
        # With a key, that there is no format is noted too, lest a repeat bring one.
        if not is_decision and (schema is not None or exchange.idempotency_key):
            await backend.keep_note(response_id.run_id, "format", schema)
        replay = await Replay.open(backend, response_id, echo)
        if given.get("stream"):
            return _stream(exchange, replay, after=-1)
        if echo["background"]:
            return json_reply((await replay.response()).json())
        return json_reply((await exchange.attend(replay.response(wait=True))).json())


async def retrieve(exchange: Exchange) -> Response:
    """GET /v1/responses/ID"""
    query, response_id = exchange.request.query_params, _named(exchange)
    stream, after = query.get("stream", "false").lower(), query.get("starting_after") or "-1"
    if stream not in ("true", "false", "1", "0"):
        raise invalid("stream", "`stream` must be true or false", "invalid_type")
    if not re.fullmatch(r"-1|[0-9]{1,18}", after):
        raise invalid("starting_after", "`starting_after` must be an event's sequence_number", "invalid_type")
    if stream in ("false", "0"):
        return json_reply(await polls.current(exchange.backend, response_id))
    if response_id.part:
        await polls.current(
            exchange.backend, response_id
        )  # Once a stream has begun, it is too late for a 404.
    exchange.is_resumable = True
    return _stream(exchange, await Replay.open(exchange.backend, response_id), int(after))


async def cancel(exchange: Exchange) -> Response:
    """POST /v1/responses/ID/cancel"""
    response_id = _named(exchange)
    await polls.current(exchange.backend, response_id)
    await exchange.backend.run(response_id.run_id).cancel()
    return json_reply(await polls.current(exchange.backend, response_id))


def _named(exchange: Exchange) -> ResponseId:
    written = exchange.request.path_params["id"]
    if not (response_id := ResponseId.parse(written)):
        raise no_such_response(written)
    return response_id


async def _is_decision(exchange: Exchange, given: Json, written: Input) -> bool:
    """Whether the request answers approvals, and not merely has such answers in its history."""
    if not written.decisions:
        return False
    has_new_message = written.has_unanswered_message and (names_session(given) or written.repeats_asker)
    if not (written.speaks_after_deciding or has_new_message):
        return True
    if await approvals.any_waits(exchange.backend, written.decisions[0]):
        message = "Send an mcp_approval_response with no new message, and the message once the run has ended"
        raise invalid("input", message, "approval_pending")
    return False


def _stream(exchange: Exchange, replay: Replay, after: int) -> Response:
    last = after

    async def frames() -> AsyncGenerator[bytes]:
        nonlocal last
        async with aclosing(replay.stream()) as events:
            async for event in events:
                if event["type"] in _LAST_EVENTS:
                    exchange.on_leave = None  # A client may leave now, while the run waits for its approval.
                if event["sequence_number"] > after:
                    last = event["sequence_number"]
                    yield frame(event, event["type"])

    def failure(error: ApiError) -> bytes:
        # It is no part of the response, so it takes no number of its own. OpenAI's SDK raises on the key `error`.
        fields = {"message": error.message, "code": error.code, "param": error.param}
        return frame({"type": "error", "sequence_number": last, **fields, **error.json()}, "error")

    return EventStream(exchange, frames(), failure)
