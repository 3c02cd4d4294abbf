"""Reads a request's `input`: messages, the output of earlier responses, and decisions on approvals."""

from dataclasses import dataclass, field
from typing import Any

from celeriac_workers.http.backend import Backend
from celeriac_workers.http.errors import ApiError, Json, invalid
from celeriac_workers.http.jobs import Entry
from celeriac_workers.http.parameters import check_kind
from celeriac_workers.http.responses.items import ResponseId
from celeriac_workers.http.responses.replay import Replay

_KEPT = ("message", "reasoning", "function_call", "function_call_output")
_OUTPUTS = ("item_reference", "mcp_call", "mcp_approval_request")


@dataclass(frozen=True, slots=True)
class Decision:
    """An `mcp_approval_response`."""

    place: str
    request_id: str
    approve: bool
    reason: str

    @property
    def response_id(self) -> ResponseId | None:
        """The response that asked, unless the id is not one of this server's."""
        return ResponseId.of_item(self.request_id)


@dataclass(slots=True)
class Input:
    """The items of a request, sorted."""

    items: list[Entry] = field(default_factory=list)
    """All but the decisions."""
    decisions: list[Decision] = field(default_factory=list)
    """Those on the last response that any is on."""
    earlier_decisions: list[Decision] = field(default_factory=list)
    """The others, which should be history."""
    speaks_after_deciding: bool = False
    """Whether a message from the user follows the last decision."""

    @property
    def has_unanswered_message(self) -> bool:
        """Whether the user has said anything since the last item of a response."""
        roles = [each.role for each in self.items if each.role not in ("system", "developer")]
        return roles[-1:] == ["user"]

    @property
    def repeats_asker(self) -> bool:
        """Whether any item is of the response that `decisions` answer, so that what follows it is new."""
        ids = (each.message.get("id") for each in self.items)
        asker = self.decisions[0].response_id
        return bool(asker) and any(isinstance(id_, str) and ResponseId.of_item(id_) == asker for id_ in ids)


def read_input(written: str | list[Any]) -> Input:
    """Raises `ApiError` for an item that nothing can be made of."""
    if isinstance(written, str):
        return Input([Entry("input", {"role": "user", "content": written})])
    found = Input()
    for index, item in enumerate(written):
        place = f"input[{index}]"
        kind = _kind(check_kind(place, item, dict))
        if kind == "mcp_approval_response":
            found.decisions.append(_decision(place, item))
            found.speaks_after_deciding = False
        elif kind in _KEPT or kind in _OUTPUTS:
            found.items.append(Entry(place, item))
            found.speaks_after_deciding |= item.get("role") == "user"
        elif kind != "mcp_list_tools":
            raise invalid(
                place, f"{place}: items of type {kind!r:.80} are not supported", "unsupported_value"
            )
    last = found.decisions[-1].response_id if found.decisions else None
    found.earlier_decisions = [each for each in found.decisions if each.response_id != last]
    found.decisions = [each for each in found.decisions if each.response_id == last]
    return found


async def as_messages(backend: Backend, items: list[Entry]) -> list[Entry]:
    """The items in a form that `submit` takes as history, with those that are only referred to looked up."""
    outputs: dict[ResponseId, dict[str, Json]] = {}

    async def look_up(place: str, item_id: str) -> Json:
        missing = ApiError(404, f"{place}: no item has the id {item_id!r:.200}", place, "not_found")
        if not (response_id := ResponseId.of_item(item_id)):
            raise missing
        if response_id not in outputs:
            try:
                response = await (await Replay.open(backend, response_id)).response()
            except ApiError:
                raise missing from None
            outputs[response_id] = {each["id"]: each for each in response.json()["output"]}
        if item_id not in outputs[response_id]:
            raise missing
        return outputs[response_id][item_id]

    entries: list[Entry] = []
    referred: set[str] = set()
    for entry in items:
        item = entry.message
        if _kind(item) == "item_reference":
            item_id = check_kind(f"{entry.place}.id", item.get("id"), str)
            # Some clients refer to a call once for its arguments and once for its result.
            if item_id in referred:
                continue
            referred.add(item_id)
            item = await look_up(entry.place, item_id)
        entries += [Entry(entry.place, message) for message in _messages(item)]
    return entries


def _kind(item: Json) -> Any:
    return item.get("type") or ("item_reference" if "id" in item and "role" not in item else "message")


def _decision(place: str, item: Json) -> Decision:
    return Decision(
        place,
        check_kind(f"{place}.approval_request_id", item.get("approval_request_id"), str),
        check_kind(f"{place}.approve", item.get("approve"), bool),
        check_kind(f"{place}.reason", item.get("reason") or "", str),
    )


def _messages(item: Json) -> list[Json]:
    kind = _kind(item)
    if kind == "mcp_approval_request" or (item.get("role") == "assistant" and item.get("content") == []):
        return []
    if kind != "mcp_call":
        return [item]
    error, call_id = item.get("error"), item.get("id")
    if isinstance(error, dict):
        error = error.get("content") or error.get("message") or "The call failed"
    if not error and item.get("output") is None:
        return []  # It was still running, and the next response has it again.
    result = f"Error: {error}" if error else item["output"]
    return [
        {
            "type": "function_call",
            "call_id": call_id,
            "name": item.get("name"),
            "arguments": item.get("arguments"),
        },
        {"role": "tool", "tool_call_id": call_id, "content": result, "is_error": bool(error)},
    ]
