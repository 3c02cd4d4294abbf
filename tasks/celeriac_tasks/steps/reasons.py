"""Words a failure for Flower, which shows it to people who may not read the conversation.

An exception's message or a provider's error can quote a prompt, a call's arguments or a secret. So
nothing of a reason is copied: it only chooses among the words here. A reason that is not known here
loses detail, and leaks none.
"""

import re

from celeriac.store.steps import Step
from celeriac_tasks.providers.base import ProviderError

_OWN_WORDS = {
    r"Unknown tool ": "the agent has no such tool",
    r"Unknown agent ": "no worker has the agent",
    r"Invalid arguments": "the arguments do not fit the tool",
    r"The call did not run: ": "the arguments were incomplete",
    r"The call timed out ": "the call timed out",
    r"An earlier attempt at this call ": "an earlier attempt's outcome is unknown",
    r"The result of this call did not come ": "the deferred result did not come in time",
    r"The delegated run did not complete": "the delegated run did not complete",
    r"The (summary )?model refused": "the model refused to answer",
    r"The (summary )?model's reply was empty": "the model's reply was empty",
    r"The summary model called a tool": "the summary model called a tool",
    r"The model's reply was cut off": "the model's reply was cut off at its length limit",
    r"The model made [\d,]+ tool calls": "the model made too many calls in one turn",
    r"The model kept calling tools": "the model kept calling tools after their limit",
    r"The provider paused its reply": "the provider paused its reply too often",
    r"The answer does not fit ": "the answer does not fit its schema",
    r"The request does not fit ": "the request does not fit the context window",
    r"The compress function ": "the compress function failed",
    r"limits\.max_cost needs the price": "limits.max_cost needs a price that is not known",
}
_PROVIDER_WORDS = {
    "throttled": "the provider throttled the request",
    "transient": "the model call failed",
    "overflow": "the request was too long for the model",
    "fatal": "the provider rejected the request",
}
_STATUS = re.compile(r"\bHTTP [1-5]\d\d\b")
_LIMIT = re.compile(r"limits\.(max_total_tokens|max_cost|timeout_seconds) is ")


def blame(step: Step, error: BaseException) -> None:
    """Note the error that this attempt ran into, without its message."""
    if not isinstance(error, ProviderError):
        step.account.cause = type(error).__name__
        return
    words = _PROVIDER_WORDS.get(error.kind, "the model call failed")
    if error.source == "connection":
        words = "the connection to the provider failed"
    elif error.source == "model":
        words = "the model does not exist or has no credit"
    status = _STATUS.search(str(error))
    step.account.cause = f"{words} ({status[0]})" if status else words


def public_reason(step: Step, reason: str, otherwise: str) -> str:
    """What may be shown of why the step failed."""
    known = (words for opening, words in _OWN_WORDS.items() if re.match(opening, reason))
    return next(known, None) or step.account.cause or otherwise


def limit_in(error: str | None) -> str | None:
    """The limit that a run's error names, where the store ended it for that."""
    found = _LIMIT.search(error or "")
    return f"limits.{found[1]}" if found else None
