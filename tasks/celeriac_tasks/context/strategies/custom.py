"""Strategy `custom`: the user's function chooses the messages."""

import inspect
from collections.abc import Sequence
from dataclasses import replace

from celeriac._support.awaiting import wait
from celeriac._support.imports import name_of, resolve
from celeriac.attachments.stored import checked
from celeriac.errors import ConfigError, InputError
from celeriac.messages import Kind, Message, ToolCall
from celeriac_tasks.context.base import ContextError
from celeriac_tasks.context.draft import Draft, Setup
from celeriac_tasks.context.turns import last_reply, opened

_ROLES = ("system", "user", "assistant", "tool")


class Custom:
    """Calls `context.compress` before every request."""

    def __init__(self, setup: Setup) -> None:
        self._name = name_of(setup.agent.context.compress)
        self._function = resolve(setup.agent.context.compress)
        if not callable(self._function):
            raise ConfigError(f"context.compress {self._name!r} is not a function")

    def shape(self, draft: Draft) -> None:
        """Adopt the function's choice, with whatever it may not remove put back."""
        chosen = self._call(draft)
        if chosen == draft.messages:
            return
        self._check_pairing(chosen)
        chosen = _traced(chosen, draft.messages)
        chosen = _with_required(draft, chosen)
        self._check_pairing(chosen)
        draft.rewrite(opened(chosen, Kind.DROPPED), "custom")

    def _call(self, draft: Draft) -> list[Message]:
        try:
            result = self._function(list(draft.messages), draft.estimate)
            if inspect.isawaitable(result):
                result = wait(result)
        except (Exception, SystemExit) as error:
            raise self._fault(f"raised {type(error).__name__}: {error}") from error
        if not isinstance(result, list | tuple):
            raise self._fault(f"must return a list of messages, not {type(result).__name__}")
        for item in result:
            if not isinstance(item, Message):
                raise self._fault(f"must return celeriac.Message objects, not {type(item).__name__}")
            if item.role not in _ROLES or not isinstance(item.text, str):
                raise self._fault(f"returned a message whose role or text is invalid: {item!r:.200}")
        return [self._with_checked_attachments(item) if item.attachments else item for item in result]

    def _with_checked_attachments(self, message: Message) -> Message:
        if message.role not in ("user", "tool"):
            raise self._fault(f"returned attachments on a message of the role {message.role}")
        try:
            attachments = tuple(checked(each, "an attachment that") for each in message.attachments)
        except InputError as error:
            raise self._fault(f"returned {error}") from None
        return message if attachments == message.attachments else replace(message, attachments=attachments)

    def _check_pairing(self, messages: Sequence[Message]) -> None:
        waiting: list[ToolCall] = []
        for message in messages:
            if waiting:
                if message.role != "tool" or message.execution_id != waiting[0].execution_id:
                    break
                waiting.pop(0)
            elif message.role == "tool":
                raise self._fault(f"broke call/result pairing: a result of {message.name!r} has no call")
            else:
                waiting = list(message.tool_calls)
        if waiting:
            raise self._fault(
                f"broke call/result pairing: a call of {waiting[0].name!r} has no result directly after it"
            )

    def _fault(self, what: str) -> ContextError:
        return ContextError(f"The compress function {self._name} {what}")


def _traced(chosen: list[Message], given: list[Message]) -> list[Message]:
    """Give each message the `seq` of the one it was made from, and mark it if it was edited."""
    by_seq: dict[int | None, Message] = {message.seq: message for message in given if message.seq is not None}
    taken = {message.seq for message in chosen}
    unclaimed: dict[tuple[str, str], list[Message]] = {}
    for seq, message in by_seq.items():
        if seq not in taken:
            for key in {_identity(message), _identity(replace(message, run_id=""))}:
                unclaimed.setdefault(key, []).append(message)
    traced = []
    for message in reversed(chosen):
        matches = unclaimed.get(_identity(message))
        seq = matches.pop().seq if matches and message.seq is None else message.seq
        source = by_seq.pop(seq, None)
        if source is None:
            traced.append(replace(message, seq=None))
        elif message == source:
            traced.append(source)
        else:
            traced.append(replace(message, seq=source.seq, kind=source.kind or Kind.CUSTOM.value))
    return traced[::-1]


def _identity(message: Message) -> tuple[str, str]:
    """What a message that the function built anew is recognized by."""
    call = message.tool_calls[0] if message.tool_calls else message
    return message.role, call.execution_id or message.run_id or message.text


def _with_required(draft: Draft, chosen: list[Message]) -> list[Message]:
    """Put back, unchanged, the run's request and what the model has yet to read."""
    messages = draft.messages
    unread = last_reply(messages)
    if unread < 0 or not messages[unread].tool_calls:
        unread += 1
    for index, wanted in enumerate(messages):
        needs_reply = bool(wanted.tool_calls) or wanted.role == "tool" or wanted.kind == Kind.NOTICE
        is_unread = index >= unread and needs_reply
        if not is_unread and not draft.is_request(wanted):
            continue
        at = next((i for i, message in enumerate(chosen) if message.seq == wanted.seq), None)
        if at is not None:
            chosen[at] = wanted
            continue
        later = (i for i, m in enumerate(chosen) if m.role != "tool" and (m.seq or 0) > (wanted.seq or 0))
        chosen.insert(next(later, len(chosen)), wanted)
    return chosen
