"""Carries out a request's decisions on approvals. Sending the same ones again does no harm."""

from celeriac.errors import NotFoundError
from celeriac_workers.http.backend import Backend
from celeriac_workers.http.errors import ApiError, Json, invalid
from celeriac_workers.http.parameters import limits_of
from celeriac_workers.http.responses.inputs import Decision, Input
from celeriac_workers.http.responses.items import ApprovalItem, ResponseId
from celeriac_workers.http.responses.journal import events_so_far
from celeriac_workers.http.responses.replay import Replay


async def decide(backend: Backend, written: Input, given: Json, schema: Json | None) -> ResponseId:
    """Approve and deny all that one response asked for. Returns the response in which its run goes on."""
    decisions = written.decisions
    if not (response_id := decisions[0].response_id):
        raise _no_such_request(decisions[0])
    asked, waiting = await _requests_of(backend, response_id)
    chosen: dict[str, Decision] = {}
    for decision in decisions:
        if decision.request_id not in asked:
            raise _no_such_request(decision)
        if chosen.setdefault(decision.request_id, decision).approve != decision.approve:
            raise invalid(decision.place, f"{decision.request_id} is both approved and denied")
        if decision.request_id not in waiting:
            await _check_agrees(backend, asked[decision.request_id], decision, response_id)
    if unanswered := [request_id for request_id in waiting if request_id not in chosen]:
        message = (
            f"These requests have no mcp_approval_response: {', '.join(unanswered)}. Nothing was decided"
        )
        raise invalid("input", message, "approval_pending")
    await _check_are_history(backend, written.earlier_decisions, response_id)
    if waiting:
        await _check_changes_nothing(backend, response_id.run_id, given, schema)
    run = backend.run(response_id.run_id)
    for request_id in waiting:
        request, decision = asked[request_id], chosen[request_id]
        try:
            if decision.approve:
                await run.approve(request.execution_id)
            else:
                await run.deny(request.execution_id, decision.reason)
        except NotFoundError:  # Someone else was quicker.
            await _check_agrees(backend, request, decision, response_id)
    return response_id.next()


async def any_waits(backend: Backend, decision: Decision) -> bool:
    """Whether the response that this answers still waits, so that it is not merely history."""
    if not (response_id := decision.response_id):
        return False
    try:
        if not await backend.run(response_id.run_id).pending_approvals():
            return False
        _, waiting = await _requests_of(backend, response_id)
    except (ApiError, NotFoundError):
        return False
    return bool(waiting)


async def _check_are_history(backend: Backend, earlier: list[Decision], answered: ResponseId) -> None:
    """A request leads to one response, so it cannot let two runs go on."""
    for response_id, decision in {each.response_id: each for each in earlier}.items():
        if response_id and response_id.run_id != answered.run_id and await any_waits(backend, decision):
            message = (
                f"These decisions are on {response_id} and on {answered}. "
                "Send a request for each. Nothing was decided"
            )
            raise invalid(decision.place, message)


async def _check_changes_nothing(backend: Backend, run_id: str, given: Json, schema: Json | None) -> None:
    """A run keeps its settings. Clients send them again with each request, so only other ones are refused."""
    run, limits = await backend.run(run_id).info(), await backend.limits_of(run_id)

    def lowers_a_limit(name: str) -> bool:
        asked = limits_of({name: given[name]} if name in given else {}) or {}
        return any(key not in limits or value < limits[key] for key, value in asked.items())

    changes = {
        "model": given["model"] != run.agent_id,
        "instructions": given.get("instructions", "") not in (await backend.note(run, "instructions") or ""),
        "text.format": schema is not None and schema != await backend.note(run, "format"),
        **{name: lowers_a_limit(name) for name in ("max_tool_calls", "tool_choice", "parallel_tool_calls")},
    }
    for name, is_changed in changes.items():
        if is_changed:
            message = (
                f"The run that goes on keeps the `{name}` of its first request. "
                "Send the same, or none. Nothing was decided"
            )
            raise invalid(name, message, "unsupported_value")


async def _requests_of(
    backend: Backend, response_id: ResponseId
) -> tuple[dict[str, ApprovalItem], list[str]]:
    """The response's requests by id, and the ids of those that still wait."""
    response = await (await Replay.open(backend, response_id)).response()
    asked = {item.id: item for item in response.items if isinstance(item, ApprovalItem)}
    pending = {call.execution_id for call in await backend.run(response_id.run_id).pending_approvals()}
    return asked, [item.id for item in asked.values() if item.execution_id in pending]


async def _check_agrees(
    backend: Backend, request: ApprovalItem, decision: Decision, asker: ResponseId
) -> None:
    async with events_so_far(backend.run(request.event.run_id), request.event.id) as events:
        async for event in events:
            if event.type == "approval_decided" and event.data["execution_id"] == request.execution_id:
                if event.data["approved"] == decision.approve:
                    return
                outcome = "approved" if event.data["approved"] else "denied"
                message = f"{request.id} has been {outcome} already. The run goes on in {asker.next()}"
                raise invalid(decision.place, message, "approval_decided")


def _no_such_request(decision: Decision) -> ApiError:
    message = f"No approval request has the id {decision.request_id!r:.200}"
    return ApiError(404, message, f"{decision.place}.approval_request_id", "not_found")
