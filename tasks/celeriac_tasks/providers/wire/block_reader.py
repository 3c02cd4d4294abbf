"""What the readers of Anthropic, Bedrock and Gemini share: stop reasons, hosted tools and streamed calls."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import groupby
from typing import Any, Literal

from celeriac_tasks.providers.base import Finish, ModelReply, ProviderError
from celeriac_tasks.providers.wire.dialogue import HOSTED, PAUSED
from celeriac_tasks.providers.wire.jsonio import Json, deeper_than, dumps, loads
from celeriac_tasks.providers.wire.reader import Part, ReplyReader

Stop = Finish | Literal["overflow", "unusable"]
"""What a stop reason means: the reply's finish, a full window, or a sample to draw again."""

_MAX_DEPTH = 64
_MAX_REPEATS = 8
_decoder = json.JSONDecoder(strict=False)


class BlockReader(ReplyReader):
    """A reader for replies that come as a list of blocks."""

    def __init__(self, provenance: str, fingerprint: str | None = None) -> None:
        super().__init__(provenance, fingerprint)
        self.refusal = ""
        """Why the provider refused, if it said."""
        self._fragments: list[list[str]] = []
        self._numbers: dict[Hashable, int] = {}

    def stop(self, reason: str, meanings: Mapping[str, Stop]) -> None:
        """End the reply as the table says. A reason that is not in it is never a success."""
        meaning = meanings.get(self.kept(reason), "unusable")
        if meaning == "overflow":
            raise ProviderError("overflow", "the reply ran into the end of the context window")
        if meaning == "unusable":
            text = f"the model gave no usable reply ({reason[:100]})"
            raise ProviderError("transient", text, source="reply")
        self.finish = meaning

    def keep_block(self, key: Hashable, block: Json) -> None:
        """Keep a block of a tool that the provider runs, to go back as it came."""
        self.write((HOSTED, key), "text").extra[HOSTED] = self.storable(block)

    def storable(self, value: Json) -> Json:
        """Check JSON that the message will hold, and count it towards the size limit."""
        if not isinstance(value, dict) or deeper_than(value, _MAX_DEPTH):
            raise TypeError("expected an object of modest depth")
        self.kept(dumps(value).decode())
        return value

    def start_call(self, index: Hashable, call_id: str | None, name: str | None, arguments: Any) -> int:
        """Begin a streamed call, or go on with one that a gateway announces again. Gives its number."""
        number = self._numbers.get(index, len(self._fragments) - 1)
        known = self.parts.get(("call", number))
        same = known and (known.id, known.name) == (call_id or "", name)
        if not (known and same and (call_id or index in self._numbers) and _is_unfinished(known)):
            number = len(self._fragments)
            self._fragments.append([])
        self._numbers[index] = number
        self.write_call(number, call_id, name)
        self.continue_call(index, arguments)
        return number

    def continue_call(self, index: Hashable, arguments: Any) -> None:
        """Add to a call's arguments. An index at which no call began stands for the latest call."""
        if arguments in (None, "", {}) or not self._fragments:
            return
        number = self._numbers.get(index, len(self._fragments) - 1)
        text = arguments if isinstance(arguments, str) else dumps(arguments).decode()
        self.write(number, "call", text)
        self._fragments[number].append(text)

    def reply(self) -> ModelReply:
        self._settle_calls()
        reply = super().reply()
        message = reply.message
        if reply.finish == "refusal" and self.refusal:
            message = replace(message, text=self.refusal, extra=None)
        elif reply.finish == "paused":
            message = replace(message, extra=(message.extra or {}) | {PAUSED: self.provenance})
        return replace(reply, message=message)

    def _settle_calls(self) -> None:
        """Leave one of each streamed call, with its arguments once."""
        seen: dict[tuple[str, str], set[str]] = {}
        for number, fragments in enumerate(self._fragments):
            part = self.parts["call", number]
            arguments = _mended(fragments)
            part.data = bytearray(arguments.encode(errors="surrogatepass"))
            earlier = seen.setdefault((part.id, part.name), set())
            compact = _compact(arguments)
            if part.id and earlier and (compact in earlier or compact == "{}"):
                del self.parts["call", number]
            earlier.add(compact)
        self._fragments = []


def _compact(arguments: str) -> str:
    """One spelling for equal arguments."""
    try:
        return json.dumps(loads(arguments), sort_keys=True)
    except (ValueError, RecursionError):
        return arguments


def _is_unfinished(call: Part) -> bool:
    return _one_object(call.text) in (None, "{}")


def _mended(fragments: list[str]) -> str:
    """A call's arguments. Repeated fragments are dropped only where the text makes no sense with them."""
    whole = "".join(fragments)
    return _one_object(whole) or _one_object("".join(text for text, _ in groupby(fragments))) or whole


def _one_object(text: str) -> str | None:
    """The object in a text that holds nothing else but copies of it and empty objects."""
    found: Json = {}
    source, rest = "{}", text.strip()
    for _ in range(_MAX_REPEATS):
        if not rest:
            return source
        try:
            value, end = _decoder.raw_decode(rest)
        except (ValueError, RecursionError):
            return None
        if not isinstance(value, dict) or (value and found and value != found):
            return None
        if value:
            found, source = value, rest[:end]
        rest = rest[end:].lstrip()
    return None
