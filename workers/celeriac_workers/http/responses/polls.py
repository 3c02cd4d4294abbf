"""Answers a poll from the events since the last one, for as long as those cannot have ended the response."""

from celeriac_workers.http.backend import Backend, Bookmark
from celeriac_workers.http.errors import Json
from celeriac_workers.http.responses.items import ResponseId
from celeriac_workers.http.responses.journal import events_so_far
from celeriac_workers.http.responses.replay import Replay


async def current(backend: Backend, response_id: ResponseId) -> Json:
    """The response as it stands. Raises `ApiError` if there is none."""
    replay = await Replay.open(backend, response_id)
    bookmark = backend.bookmarks.get(response_id)
    if bookmark and (cursors := await _skim(backend, response_id.run_id, bookmark.cursors)):
        response = bookmark.response
    else:
        response, cursors = (await replay.response()).json(), replay.cursors
    if response["status"] == "in_progress":
        backend.bookmarks.put(response_id, Bookmark(response, cursors), len(cursors))
    else:
        backend.bookmarks.pop(response_id)
    return response


async def _skim(backend: Backend, root: str, since: dict[str, str | None]) -> dict[str, str | None] | None:
    """The cursors after all that has happened since. None if any of it may end a response."""
    cursors, unread = dict(since), list(since)
    for run_id in unread:
        async with events_so_far(backend.run(run_id), cursors[run_id]) as events:
            async for event in events:
                if event.type == "approval_requested" or (event.type == "run_finished" and run_id == root):
                    return None
                if event.type == "run_finished":
                    del cursors[run_id]
                    break
                cursors[run_id] = event.id
                if event.type == "delegation":
                    cursors[event.data["run_id"]] = None
                    unread.append(event.data["run_id"])
    return cursors
