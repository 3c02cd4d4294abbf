"""Tool call ids and names that the target accepts, whoever issued them."""

import hashlib
import re
from functools import lru_cache

from celeriac.messages import Message, ToolCall

WORD_ID = re.compile(r"[a-zA-Z0-9_-]{1,64}")
BRIDGE = "I have the results."
"""Stands between tool results and user text, for models that allow nothing but an assistant there."""
UNSIGNED_CALL = "skip_thought_signature_validator"
"""What Gemini takes in place of a signature, on a call that it did not make."""


class WireIds:
    """Gives out ids while one request is built, in history order.

    An id depends only on the calls before it, so it stays the same as the history grows.
    """

    def __init__(self, valid: re.Pattern[str]) -> None:
        self._valid = valid.fullmatch
        self._used: set[str] = set()
        self._unanswered: dict[str, list[str]] = {}

    def of_call(self, call: ToolCall) -> str:
        """The provider's own id if it is valid and new, else one derived from the execution id."""
        wire = call.id
        while wire in self._used or not self._valid(wire):
            # Nine letters and digits are the one form that every provider takes.
            seed = f"{call.execution_id} {wire} {'' if call.execution_id else len(self._used)}"
            wire = "c" + hashlib.blake2s(seed.encode(errors="replace"), digest_size=4).hexdigest()
        self._used.add(wire)
        self._unanswered.setdefault(call.execution_id or call.id, []).append(wire)
        return wire

    def of_result(self, result: Message) -> str:
        waiting = self._unanswered.get(result.execution_id) or self._unanswered.get(result.tool_call_id)
        waiting = waiting or next(filter(None, self._unanswered.values()), None)
        return waiting.pop(0) if waiting else result.tool_call_id


@lru_cache(maxsize=1024)
def wire_name(name: str) -> str:
    """A model can invent a name that its own provider refuses to see in the history."""
    return re.sub(r"[^a-zA-Z0-9_-]", "_", name[:64]) or "unnamed"
