"""The ids of responses, and the items of their output."""

import re
from dataclasses import dataclass, field
from typing import Literal, Self

from celeriac import Event
from celeriac._support.codec import dumps
from celeriac_workers.http.errors import Json
from celeriac_workers.http.parameters import SERVER_LABEL

_RUN, _NUMBER = "([a-z0-9]{1,64})", "(0|[1-9][0-9]{0,8})"


@dataclass(frozen=True, slots=True)
class ResponseId:
    """A run, and which of its responses: an approval ends one, and the run goes on in the next."""

    run_id: str
    part: int = 0

    def __str__(self) -> str:
        return f"resp_{self.run_id}_{self.part}" if self.part else f"resp_{self.run_id}"

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """None unless `text` has the form of such an id."""
        found = re.fullmatch(f"resp_{_RUN}(?:_{_NUMBER})?", text)
        return cls(found[1], int(found[2] or 0)) if found else None

    @classmethod
    def of_item(cls, item_id: str) -> Self | None:
        """The response that an item's id belongs to. None unless it has the form of one."""
        found = re.fullmatch(f"(?:msg|mcp|mcpr)_{_RUN}_{_NUMBER}_{_NUMBER}", item_id)
        return cls(found[1], int(found[2])) if found else None

    def item(self, prefix: str, index: int) -> str:
        """The id of the item at this place in the output."""
        return f"{prefix}_{self.run_id}_{self.part}_{index}"

    def next(self) -> "ResponseId":
        """The response in which the run goes on."""
        return ResponseId(self.run_id, self.part + 1)


def text_part(text: str) -> Json:
    """The content of a message."""
    return {"type": "output_text", "text": text, "annotations": [], "logprobs": []}


@dataclass(slots=True)
class MessageItem:
    """What the model wrote in one attempt at a turn."""

    id: str
    index: int
    pieces: list[str] = field(default_factory=list)
    status: Literal["in_progress", "completed", "incomplete"] = "in_progress"
    phase: Literal["commentary", "final_answer"] | None = None

    @property
    def text(self) -> str:
        """So far."""
        return "".join(self.pieces)

    def json(self) -> Json:
        """As the API has it."""
        return {
            "type": "message",
            "id": self.id,
            "role": "assistant",
            "status": self.status,
            "phase": self.phase,
            "content": [text_part(self.text)] if self.pieces else [],
        }


def _call_fields(item_id: str, event: Event) -> Json:
    arguments = dumps(event.data["args"]).decode()
    return {"id": item_id, "server_label": SERVER_LABEL, "name": event.data["name"], "arguments": arguments}


@dataclass(slots=True)
class CallItem:
    """A tool call."""

    id: str
    index: int
    event: Event
    """Its latest."""
    approval_id: str | None
    status: Literal["in_progress", "completed", "failed", "incomplete"] = "in_progress"
    output: str | None = None
    error: str | None = None

    def json(self) -> Json:
        """As the API has it."""
        return {
            "type": "mcp_call",
            **_call_fields(self.id, self.event),
            "status": self.status,
            "output": self.output,
            "error": None
            if self.error is None
            else {"type": "mcp_tool_execution_error", "content": self.error},
            "approval_request_id": self.approval_id,
        }


@dataclass(frozen=True, slots=True)
class ApprovalItem:
    """A call that waits for a decision."""

    id: str
    index: int
    event: Event
    """The one that asked."""

    @property
    def execution_id(self) -> str:
        """What `approve` and `deny` take."""
        return str(self.event.data["execution_id"])

    def json(self) -> Json:
        """As the API has it."""
        return {"type": "mcp_approval_request", **_call_fields(self.id, self.event)}


Item = MessageItem | CallItem | ApprovalItem
