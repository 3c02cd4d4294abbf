"""One response as it grows, and the stream events that tell of each change."""

from collections.abc import Sequence
from typing import Any, Literal

from celeriac import Event, RunInfo, Usage
from celeriac_workers.http.errors import Json
from celeriac_workers.http.responses.items import (
    ApprovalItem,
    CallItem,
    Item,
    MessageItem,
    ResponseId,
    text_part,
)

Ending = Literal["completed", "failed", "cancelled"]

# The API has no event for a cancelled response.
_LAST_EVENT = {"completed": "completed", "failed": "failed", "cancelled": "incomplete"}


class Draft:
    """Starts as a response that is `queued`.

    Args:
        response_id: Its id.
        run: Only what never changes is read of it.
        created_at: Seconds since the Unix epoch.
        echo: Fields of the request to repeat in the response.
    """

    def __init__(self, response_id: ResponseId, run: RunInfo, created_at: float, echo: Json) -> None:
        self.id = response_id
        self.items: list[Item] = []
        self.usage = Usage()
        self.status: Literal["queued", "in_progress"] | Ending = "queued"
        self.message: MessageItem | None = None
        """The one that is being written."""
        self._run = run
        self._created_at = int(created_at)
        self._completed_at: int | None = None
        self._echo = echo
        self._error: str | None = None
        self._calls: dict[str, CallItem] = {}
        """Those that are open, by execution id."""
        self._unsent: list[Json] = []
        self._count = 0
        self._emit("created", response=self.json())

    @property
    def has_ended(self) -> bool:
        """Whether it will change no more."""
        return self.status in _LAST_EVENT

    def take_events(self) -> list[Json]:
        """The stream events since this was last called."""
        events, self._unsent = self._unsent, []
        return events

    def json(self) -> Json:
        """The API's response object. It has no output until it ends."""
        earlier = ResponseId(self.id.run_id, self.id.part - 1)
        return {
            "id": str(self.id),
            "object": "response",
            "created_at": self._created_at,
            "completed_at": self._completed_at,
            "status": self.status,
            "model": self._run.agent_id,
            "conversation": {"id": self._run.session_id},
            "previous_response_id": str(earlier) if self.id.part else None,
            "metadata": self._run.metadata,
            "output": [item.json() for item in self.items] if self.has_ended else [],
            "usage": _usage(self.usage) if self.has_ended else None,
            "error": {"code": "server_error", "message": self._error} if self.status == "failed" else None,
            "incomplete_details": None,
            "instructions": None,
            "parallel_tool_calls": True,
            "temperature": None,
            "top_p": None,
            "tool_choice": "auto",
            "tools": [],
            **self._echo,
        }

    def begin(self) -> None:
        """A worker has taken the run."""
        if self.status == "queued":
            self.status = "in_progress"
            self._emit("in_progress", response=self.json())

    def write(self, text: str) -> None:
        """Add to the open message, or to a new one."""
        if not self.message:
            self.message = MessageItem(*self._place("msg"))
            self._add(self.message)
            self._emit_on(self.message, "content_part.added", content_index=0, part=text_part(""))
        self.message.pieces.append(text)
        self._emit_on(self.message, "output_text.delta", content_index=0, delta=text, logprobs=[])

    def close_message(self, phase: Literal["commentary", "final_answer"] = "commentary") -> None:
        """The open message, if there is one, is whole."""
        if message := self.message:
            message.status, message.phase, self.message = "completed", phase, None
            self._emit_on(message, "output_text.done", content_index=0, text=message.text, logprobs=[])
            self._emit_on(message, "content_part.done", content_index=0, part=text_part(message.text))
            self._done(message)

    def abandon_message(self, keeping: str = "") -> None:
        """The open message, if there is one, will never be whole. It keeps its place, but not its text."""
        if message := self.message:
            message.status, message.pieces, self.message = "incomplete", [keeping] if keeping else [], None
            self._done(message)

    def open_call(self, event: Event, approval_id: str | None) -> CallItem:
        """The item of the call that a `tool_call` event is about. A call that is tried again keeps its item."""
        self.close_message()
        if not (call := self._calls.get(event.data["execution_id"])):
            call = self._calls[event.data["execution_id"]] = CallItem(*self._place("mcp"), event, approval_id)
            self._add(call)
            self._emit_on(call, "mcp_call_arguments.done", arguments=call.json()["arguments"])
            self._emit_on(call, "mcp_call.in_progress")
        call.event = event
        return call

    def close_call(self, call: CallItem) -> None:
        """It has its output or its error."""
        del self._calls[call.event.data["execution_id"]]
        call.status = "completed" if call.error is None else "failed"
        self._emit_on(call, f"mcp_call.{call.status}")
        self._done(call)

    def ask(self, requests: Sequence[Event]) -> list[ApprovalItem]:
        """End with these requests for approval."""
        self.close_message()
        asked = []
        for event in requests:
            asked.append(item := ApprovalItem(*self._place("mcpr"), event))
            self._add(item)
            self._done(item)
        self.end("completed", requests[0].time)
        return asked

    def end(self, status: Ending, at: float, error: str | None = None) -> None:
        """Close what is still open, and give the last event."""
        self.abandon_message()
        for call in self._calls.values():
            call.status = "incomplete"
            self._done(call)
        self.status, self._error = status, error or "The run failed"
        self._completed_at = int(at) if status == "completed" else None
        self._emit(_LAST_EVENT[status], response=self.json())

    def _place(self, prefix: str) -> tuple[str, int]:
        return self.id.item(prefix, len(self.items)), len(self.items)

    def _add(self, item: Item) -> None:
        self.items.append(item)
        self._emit("output_item.added", output_index=item.index, item=item.json())

    def _done(self, item: Item) -> None:
        self._emit("output_item.done", output_index=item.index, item=item.json())

    def _emit_on(self, item: Item, kind: str, **fields: Any) -> None:
        self._emit(kind, item_id=item.id, output_index=item.index, **fields)

    def _emit(self, kind: str, **fields: Any) -> None:
        self._unsent.append({"type": f"response.{kind}", "sequence_number": self._count, **fields})
        self._count += 1


def _usage(usage: Usage) -> Json:
    return {
        "input_tokens": usage.input_tokens,
        "input_tokens_details": {
            "cached_tokens": usage.cached_tokens,
            "cache_write_tokens": usage.cache_write_tokens,
        },
        "output_tokens": usage.output_tokens,
        "output_tokens_details": {"reasoning_tokens": usage.reasoning_tokens},
        "total_tokens": usage.total_tokens,
    }
