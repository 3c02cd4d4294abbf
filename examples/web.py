"""Jobs over HTTP, with server-sent events that resume where a dropped connection left off."""

import json
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import Body, FastAPI, Header, Request
from fastapi.responses import JSONResponse, Response, StreamingResponse

from celeriac import AsyncClient, CeleriacError, InputError, NotFoundError


@asynccontextmanager
async def lifespan(app: FastAPI):
    async with AsyncClient() as client:
        yield {"client": client}


app = FastAPI(lifespan=lifespan)


@app.exception_handler(CeleriacError)
async def explain(request: Request, error: CeleriacError):
    status = {InputError: 400, NotFoundError: 404}.get(type(error), 503)
    return JSONResponse({"detail": str(error)}, status)


@app.post("/runs", status_code=202)
async def submit(request: Request, prompt: Annotated[str, Body(embed=True)]):
    run = await request.state.client.submit("support", prompt)
    return {"id": run.id}


@app.get("/runs/{run_id}/events")
async def events(request: Request, run_id: str, last_event_id: Annotated[str | None, Header()] = None):
    feed = request.state.client.run(run_id).events(after=last_event_id or None)
    # Read before the response starts, so that an unknown run or event id gets its own status.
    first = await anext(feed, None)
    if first is None:
        return Response(status_code=204)  # Tells a browser's EventSource to stop reconnecting.

    async def stream():
        event = first
        while event:
            yield f"id: {event.id}\nevent: {event.type}\ndata: {json.dumps(event.data)}\n\n"
            event = await anext(feed, None)

    return StreamingResponse(stream(), media_type="text/event-stream", headers={"Cache-Control": "no-cache"})
