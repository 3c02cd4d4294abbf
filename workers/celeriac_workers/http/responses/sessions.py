"""Finds the session that a request continues."""

from celeriac._support.checks import check_id
from celeriac.errors import InputError, NotFoundError
from celeriac_workers.http.backend import Backend
from celeriac_workers.http.errors import ApiError, Json, invalid
from celeriac_workers.http.parameters import check_kind
from celeriac_workers.http.responses.items import ResponseId

_PREVIOUS = "previous_response_id"


def names_session(given: Json) -> bool:
    """Whether the request goes on from what is stored, and so holds no history."""
    return _PREVIOUS in given or "conversation" in given


async def find_session(backend: Backend, given: Json, *, is_repeat: bool) -> tuple[str | None, bool]:
    """The session's id, if the request names one, and whether it exists.

    A repeat returns its first run, which has changed the session since, so the session's state refuses none.
    """
    session_id = _conversation(given)
    previous = None
    if _PREVIOUS in given:
        previous, its_session = await _previous(backend, given[_PREVIOUS])
        if session_id not in (None, its_session):
            raise invalid(_PREVIOUS, f"{previous} does not belong to the conversation {session_id!r}")
        session_id = its_session
    if session_id is None or not (runs := await backend.runs(1, session_id)):
        return session_id, False
    if is_repeat:
        return session_id, True
    latest = runs[0]
    if previous and previous.run_id != latest.id:
        raise invalid(
            _PREVIOUS,
            f"{previous} is not the latest response of its conversation: {ResponseId(latest.id)} has followed. "
            "A conversation cannot branch. To start another from here, send its history as `input`",
            "not_latest_response",
        )
    if latest.finished_at is None and await backend.run(latest.id).pending_approvals():
        raise invalid(
            "input",
            f"The conversation waits for an approval that the run of {ResponseId(latest.id)} asked for. "
            "Send an mcp_approval_response for each request, or cancel that response",
            "approval_pending",
        )
    return session_id, True


def _conversation(given: Json) -> str | None:
    if (conversation := given.get("conversation")) is None:
        return None
    if isinstance(conversation, dict):
        conversation = check_kind("conversation.id", conversation.get("id"), str)
    try:
        return check_id("conversation", conversation)
    except InputError as error:
        raise invalid("conversation", str(error)) from None


async def _previous(backend: Backend, written: str) -> tuple[ResponseId, str]:
    """The response, and its session's id."""
    missing = ApiError(
        404, f"No response has the id {written!r:.200}", _PREVIOUS, "previous_response_not_found"
    )
    if not (previous := ResponseId.parse(written)):
        raise missing
    try:
        return previous, (await backend.run(previous.run_id).info()).session_id
    except NotFoundError:
        raise missing from None
