"""The tools with which a model reads what has left its context. They read Redis, through an `Archive`."""

import re
from collections.abc import Callable, Iterator
from typing import Any

from celeriac.attachments.limits import MAX_PER_REQUEST, MAX_REQUEST_BYTES
from celeriac.attachments.stored import described, label
from celeriac.config.models import Agent
from celeriac.messages import Message
from celeriac.store.ids import result_seq
from celeriac.tokens import json_text
from celeriac.tools import Tool, ToolContext, ToolError, tool
from celeriac.tools.rendering import Output
from celeriac.windows import resolve_window
from celeriac_tasks.context.base import Archive
from celeriac_tasks.context.meter import Meter
from celeriac_tasks.context.outputs import (
    ATTACHMENT_MARK,
    MESSAGE_ID,
    READ_TOOL,
    SEARCH_TOOL,
    recall_id,
    with_note,
)
from celeriac_tasks.context.ranking import Ranking

_MAX_PAGE_TOKENS = 10_000
_LEAST_PAGE_TOKENS = 50
_MAX_PAGE_CHARS = 100_000
_LEAST_PAGE_CHARS = 200
_FOOTER_CHARS = 80
_MAX_HITS = 10
_AROUND = 100

_READ_SCHEMA = {
    "properties": {
        "execution_id": {"type": "string"},
        "offset": {"type": "integer"},
        "limit": {"type": "integer"},
    }
}


def recall_tools(agent: Agent, open_archive: Callable[[str], Archive], *, capped: bool = False) -> list[Tool]:
    """The recall tools, if `agent` is to have them. `capped`: one of its tools has its own output cap."""
    wanted = agent.context.recall
    if wanted is None:
        shortens = agent.compress_tool_results or agent.max_tool_output_chars or capped
        has_tools = agent.tools or agent.mcp_servers or agent.delegates
        wanted = bool(has_tools and (shortens or agent.context.strategy != "none"))
    if not wanted:
        return []
    recall = _Recall(agent, open_archive)
    # Their own cap overrides the agent's, which would cut the middle out of a page.
    offer = tool(idempotent=True, max_output_chars=2 * _MAX_PAGE_CHARS)
    return [
        tool(offer(recall.read), name=READ_TOOL, parameters=_READ_SCHEMA),
        tool(offer(recall.search), name=SEARCH_TOOL),
    ]


class _Recall:
    """The docstrings of `read` and `search` are what the model is told about them."""

    def __init__(self, agent: Agent, open_archive: Callable[[str], Archive]) -> None:
        self._open = open_archive
        self._meter = Meter(agent.context)
        window = resolve_window(agent.model, agent.context.window_tokens).tokens
        free = window - self._meter.text(agent.instructions)
        self._tokens = max(min(free // 4, _MAX_PAGE_TOKENS), _LEAST_PAGE_TOKENS)
        cap = min(agent.max_tool_output_chars or _MAX_PAGE_CHARS, _MAX_PAGE_CHARS)
        self._chars = max(cap, _LEAST_PAGE_CHARS) - _FOOTER_CHARS

    def read(
        self, context: ToolContext, execution_id: str = "", offset: int = 0, limit: int = 0, **other: Any
    ) -> str | Output:
        """Read a shortened or summarized tool output by execution_id. offset and limit count characters."""
        wanted = execution_id or other.get("executionId")
        if not wanted or not isinstance(wanted, str):
            raise ToolError(f"{READ_TOOL} needs an execution_id.")
        if offset < 0 or limit < 0:
            raise ToolError("offset and limit cannot be negative.")
        id_, mark, number = wanted.partition(ATTACHMENT_MARK)
        message = _original(self._open(context.session_id), id_)
        if mark:
            count = len(message.attachments)
            if number not in map(str, range(1, count + 1)):
                raise ToolError(f"There is no attachment {number[:20]!r}: that message has {count}.")
            return self._with_attachments("", message, int(number) - 1)
        page = self._page(_readable(message), int(offset), int(limit))
        return self._with_attachments(page, message, 0) if message.attachments and not offset else page

    def _page(self, text: str, offset: int, limit: int) -> str:
        if offset and offset >= len(text):
            raise ToolError(f"offset {offset} is past the end: the text has {len(text)} characters.")
        chars = min(limit or self._chars, self._chars)
        page = self._meter.head(text[offset : offset + chars], self._tokens)
        end = offset + len(page)
        return page if end == len(text) else f"{page}\n[{len(text) - end} more chars; next offset={end}]"

    def _with_attachments(self, text: str, message: Message, start: int) -> Output:
        """As many attachments from `start` as fit a page, and at least one."""
        end, tokens, size = start, 0, 0
        for attachment in map(described, message.attachments[start : start + MAX_PER_REQUEST // 2]):
            tokens, size = tokens + attachment.tokens, size + attachment.size
            if end > start and (tokens > self._tokens or size > MAX_REQUEST_BYTES // 2):
                break
            end += 1
        return Output(with_note(text, message, end), message.attachments[start:end])

    def search(self, context: ToolContext, query: str) -> str:
        """Search this whole session by words or a phrase. Returns excerpts with ids."""
        if not query.strip():
            raise ToolError("The query is empty.")
        lines: list[str] = []
        for line in _hits(self._open(context.session_id), query.strip()):
            listing = "\n".join([*lines, line])
            if (
                len(lines) == _MAX_HITS
                or len(listing) > self._chars
                or self._meter.text(listing) > self._tokens
            ):
                lines = lines or [self._meter.head(line[: self._chars], self._tokens)]
                return "\n".join([*lines, "[There is more; narrow the query]"])
            lines.append(line)
        return "\n".join(lines) or "No matches."


def _original(archive: Archive, id_: str) -> Message:
    position = re.fullmatch(MESSAGE_ID + r"([0-9]{1,12})", id_)
    seq = int(position[1]) if position else result_seq(id_)
    message = None if seq is None else archive.message(seq)
    if message is None or not (position or message.execution_id == id_):
        raise ToolError(f"No output in this session has the id {id_[:100]!r}. {SEARCH_TOOL} finds ids.")
    return message


def _readable(message: Message) -> str:
    calls = (
        f"{call.name}({call.malformed or json_text(call.arguments)})"
        for call in message.tool_calls
        if call.name != SEARCH_TOOL
    )
    return "\n".join(filter(None, (message.text, *calls)))


def _searchable(message: Message) -> str:
    return "\n".join([_readable(message), *map(label, message.attachments)])


def _hits(archive: Archive, query: str) -> Iterator[str]:
    """A line for each of the best matches, and for one more if there is one."""
    ranking = Ranking(query)
    for message in archive.newest_first():
        if message.seq is not None and message.name not in (READ_TOOL, SEARCH_TOOL):
            ranking.add(message.seq, _searchable(message))
    # The few that are shown are read again, so that a long session is never held whole.
    for found in filter(None, map(archive.message, ranking.best(_MAX_HITS + 1))):
        text = _searchable(found)
        yield _hit(found, text, *ranking.span(text))


def _hit(message: Message, text: str, first: int, last: int) -> str:
    start = max(first - _AROUND, 0)
    end = min(last, first + _AROUND) + _AROUND
    around = " ".join(text[start:end].split())
    return f"[{message.name or message.role}, execution_id='{recall_id(message)}', offset={start}] {around}"
