"""Estimates how many tokens text and messages take."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import orjson

from celeriac._support.density import tokens_by_shape
from celeriac.attachments.stored import described
from celeriac.messages import Message

_PER_MESSAGE = 4
# A word or two is too little to judge a text's kind by.
_TOO_SHORT = 12
# Hangul, radicals, kana, ideographs with their extensions, and full-width forms.
_CJK = re.compile(
    "[\u1100-\u11ff\u2e80-\u9fff\ua960-\ua97f\uac00-\ud7ff\uf900-\ufaff\ufe30-\ufe4f\uff00-\uffef"
    "\U00020000-\U000323af]+"
)


def count_approx_tokens(text: str) -> int:
    """A rough size of `text`: one token for every four characters, rounded up.

    It is too low for JSON, logs, numbers and most scripts but Latin, which `EstimatingCounter` allows for.
    """
    return (len(text) + 3) // 4


@runtime_checkable
class TokenCounter(Protocol):
    """Counts tokens for an agent, in place of the estimate by length.

    Set `context.token_counter` to an object with these two methods, or to a class or function that makes
    one from no arguments. It need not inherit from this class. It is called from many threads, and an
    exception from it fails the run.
    """

    def count_string(self, text: str) -> int:
        """The tokens in a piece of text, such as a summary or a tool's schema."""
        ...

    def count_tokens(self, messages: Sequence[Message]) -> int:
        """The tokens that `messages` take in a request, with their tool calls and reasoning.

        Celeriac passes one message at a time and adds the counts up. It counts attachments itself, so the
        messages have none.
        """
        ...


class _NotGiven(int):
    """A default that can be told from the same number given by a caller."""


_FOUR = _NotGiven(4)


class EstimatingCounter:
    """The default `TokenCounter`. It needs no tokenizer.

    Prose counts as four characters a token. JSON, logs, numbers, encoded bytes and other scripts count as
    more, by how their kinds of character alternate. A Chinese, Japanese or Korean character is one token.

    Args:
        chars_per_token: If given, all text but Chinese, Japanese and Korean is counted by length alone,
            at this many characters a token.

    Raises:
        ValueError: If `chars_per_token` is not a finite number above 0.
    """

    def __init__(self, chars_per_token: float = _FOUR) -> None:
        if not 0 < chars_per_token < math.inf:
            raise ValueError(f"chars_per_token must be a number above 0, not {chars_per_token!r}")
        self.chars_per_token = chars_per_token

    def count_string(self, text: str) -> int:
        """The tokens in `text`, rounded up."""
        narrow = text if text.isascii() else _CJK.sub("", text)
        tokens = math.ceil(len(narrow) / self.chars_per_token)
        if isinstance(self.chars_per_token, _NotGiven) and len(narrow) > _TOO_SHORT:
            tokens = max(tokens, tokens_by_shape(narrow))
        return len(text) - len(narrow) + tokens

    def count_tokens(self, messages: Sequence[Message]) -> int:
        """The tokens in the messages' text, tool calls, reasoning and attachments, and four more for each."""
        count = self.count_string
        total = 0
        for message in messages:
            total += _PER_MESSAGE + count(message.text)
            for call in message.tool_calls:
                total += count(call.name) + count(call.malformed or json_text(call.arguments))
            for block in message.reasoning:
                total += count(block.text or block.redacted or "")
            for attachment in message.attachments:
                total += described(attachment).tokens
        return total


def json_text(value: Any) -> str:
    """Compact JSON, as a model reads it."""
    try:
        return orjson.dumps(value).decode()
    except TypeError:  # A lone surrogate, or an integer past 64 bits.
        return json.dumps(value, ensure_ascii=False, separators=(",", ":"), default=str)
