"""Chat completions: a run in a new session, with the earlier messages as its history."""

import time
from collections.abc import AsyncGenerator

from starlette.responses import Response

from celeriac import AsyncRun, Result, Usage
from celeriac_workers.http import jobs, parameters
from celeriac_workers.http.answers import UnfitAnswerError, answer_of, schema_of
from celeriac_workers.http.bodies import json_reply, read_object
from celeriac_workers.http.errors import ApiError, Json, after_submitting
from celeriac_workers.http.exchanges import EventStream, Exchange, frame

RESTART_NOTICE = "\n\n[The reply was interrupted, and starts again.]\n\n"
# Failed Dependency. Clients would repeat a 5xx, and with it all that the run's tools have done.
_RUN_FAILED = 424


async def create(exchange: Exchange) -> Response:
    """POST /v1/chat/completions"""
    given = parameters.checked(await read_object(exchange.request), parameters.CHAT)
    schema = await schema_of(given.get("response_format"), "response_format")
    entries = [
        jobs.Entry(f"messages[{index}]", parameters.check_kind(f"messages[{index}]", message, dict))
        for index, message in enumerate(parameters.require(given, "messages"))
    ]
    run = await jobs.submit(exchange, jobs.Job(given, "messages", entries, schema))
    head = {"id": f"chatcmpl-{run.id}", "created": int(time.time()), "model": given["model"]}
    if given.get("stream"):
        with_usage = bool(given.get("stream_options", {}).get("include_usage"))
        chunks = _chunks(run, {**head, "object": "chat.completion.chunk"}, schema, with_usage)
        return EventStream(exchange, chunks, lambda error: frame(error.json()))
    with after_submitting(f"Run {run.id}", repeatable=bool(exchange.idempotency_key)):
        result = await exchange.attend(run.result())
    message = {"role": "assistant", "content": await _answer(result, schema), "refusal": None}
    choice = {"index": 0, "message": message, "logprobs": None, "finish_reason": "stop"}
    return json_reply(
        {**head, "object": "chat.completion", "choices": [choice], "usage": _usage(result.usage)}
    )


async def _chunks(run: AsyncRun, head: Json, schema: Json | None, with_usage: bool) -> AsyncGenerator[bytes]:
    def chunk(delta: Json, finish_reason: str | None = None) -> bytes:
        choice = {"index": 0, "delta": delta, "logprobs": None, "finish_reason": finish_reason}
        return frame({**head, "choices": [choice]})

    yield chunk({"role": "assistant", "content": ""})
    text = _Text()
    # JSON is sent only once it is known to fit.
    if schema is None:
        async for event in run.events():
            if piece := text.after(event.type, event.data):
                yield chunk({"content": piece})
    if piece := text.end_with(await _answer(result := await run.result(), schema)):
        yield chunk({"content": piece})
    yield chunk({}, "stop")
    if with_usage:
        yield frame({**head, "choices": [], "usage": _usage(result.usage)})
    yield b"data: [DONE]\n\n"


class _Text:
    """A run's turns and attempts as one text, of which nothing can be taken back."""

    def __init__(self) -> None:
        self._sent = ""
        """Of this turn."""
        self._repeated: str | None = None
        """What a new attempt has written, for as long as the client has that already."""
        self._gap = ""
        self._turn_is_over = False

    def after(self, kind: str, data: Json) -> str:
        """What to send for an event."""
        if kind == "text_delta":
            return self._write(data["text"])
        if kind == "text_reset":
            self._repeated, self._turn_is_over = "", False
        elif kind == "model_call":
            self._turn_is_over = True
            if self._repeated is not None and self._repeated != self._sent:
                return self._start_again()
        return ""

    def end_with(self, answer: str) -> str:
        """What to send so that the text ends with the stored answer, whatever was streamed."""
        if answer == self._sent:
            return ""
        self._repeated, self._turn_is_over = "", False
        return self._write(answer)

    def _write(self, piece: str) -> str:
        if self._turn_is_over:
            self._gap = "\n\n" if self._sent else self._gap
            self._sent, self._repeated, self._turn_is_over = "", None, False
        if self._repeated is not None:
            self._repeated += piece
            if self._sent.startswith(self._repeated):
                return ""
            if not self._repeated.startswith(self._sent):
                return self._start_again()
            piece, self._repeated = self._repeated[len(self._sent) :], None
        self._sent += piece
        gap, self._gap = self._gap, ""
        return gap + piece

    def _start_again(self) -> str:
        self._sent, self._repeated = self._repeated or "", None
        return RESTART_NOTICE + self._sent


async def _answer(result: Result, schema: Json | None) -> str:
    if result.status != "completed":
        reason = f"Run {result.run_id} {'failed' if result.status == 'failed' else 'was cancelled'}"
        raise ApiError(
            _RUN_FAILED, ": ".join(filter(None, [reason, result.error])), code=f"run_{result.status}"
        )
    try:
        return await answer_of(result, schema)
    except UnfitAnswerError as error:
        raise ApiError(_RUN_FAILED, str(error), "response_format", "unfit_answer") from None


def _usage(usage: Usage) -> Json:
    return {
        "prompt_tokens": usage.input_tokens,
        "completion_tokens": usage.output_tokens,
        "total_tokens": usage.total_tokens,
        "prompt_tokens_details": {
            "cached_tokens": usage.cached_tokens,
            "cache_write_tokens": usage.cache_write_tokens,
        },
        "completion_tokens_details": {"reasoning_tokens": usage.reasoning_tokens},
    }
