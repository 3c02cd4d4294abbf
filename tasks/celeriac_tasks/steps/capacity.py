"""What a worker process finds out about how much a model's server really takes."""

import math
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

import httpx

from celeriac.messages import Usage
from celeriac.tokens import count_approx_tokens
from celeriac_tasks.context.base import Send
from celeriac_tasks.providers.wire.adapter import HttpAdapter
from celeriac_tasks.runtime.logs import logger
from celeriac_tasks.runtime.models import Model

# No server refuses less than this for its size, and none cuts less than that.
_NEVER_REFUSED = 500
_NEVER_CUT = 2000
# Estimates err, but not by this much.
_LEAST_REPORTED_SHARE = 0.6
_WARN_SECONDS = 600
_ASK_SECONDS = 60


@dataclass(slots=True)
class _Findings:
    accepted: int = _NEVER_REFUSED
    """The estimate of the largest request that was answered."""
    warned_at: float = -math.inf
    window: int = 0
    """What the server said that it runs with."""
    asked_at: float = -math.inf


_FINDINGS: defaultdict[str, _Findings] = defaultdict(_Findings)


def is_largest_yet(model: Model, plan: Send) -> bool:
    """Whether the request is larger than any that the model has answered."""
    return plan.estimated_tokens > _FINDINGS[model.key].accepted


def note_answer(model: Model, plan: Send, usage: Usage) -> None:
    """Remember the size of an answered request, and warn if the server seems to have read only a part."""
    findings = _FINDINGS[model.key]
    findings.accepted = max(findings.accepted, plan.estimated_tokens)
    if time.monotonic() - findings.warned_at > _WARN_SECONDS and _seems_cut(plan, usage.input_tokens):
        findings.warned_at = time.monotonic()
        logger.warning(
            "%s was sent about %d tokens and reports only %d, so its server may have truncated the request. "
            "Raise the server's context length, or set the model's context_window to it.",
            model.label,
            plan.estimated_tokens,
            usage.input_tokens,
        )


def _seems_cut(plan: Send, reported: int) -> bool:
    if not 0 < reported < plan.estimated_tokens * _LEAST_REPORTED_SHARE:
        return False
    if any(message.attachments for message in plan.messages):  # Their size is a rough guess.
        return False
    # Most providers are not sent earlier reasoning, or do not count it.
    reasoning = sum(count_approx_tokens(block.text) for m in plan.messages for block in m.reasoning)
    sent = plan.estimated_tokens - reasoning
    return sent > _NEVER_CUT and reported < sent * _LEAST_REPORTED_SHARE


def served_window(model: Model, plan: Send) -> int:
    """The window that Ollama runs the model with, or 0. It knows that only once the model has answered."""
    if model.config.provider != "ollama" or plan.estimated_tokens <= _NEVER_CUT:
        return 0
    findings = _FINDINGS[model.key]
    if time.monotonic() - findings.asked_at > _ASK_SECONDS:
        findings.window = _ask_ollama(model)
        findings.asked_at = time.monotonic()
    return findings.window


def _ask_ollama(model: Model) -> int:
    adapter, name = model.provider, model.config.name.lower()
    if not isinstance(adapter, HttpAdapter):
        return 0
    base = httpx.URL(adapter.base_url().strip())
    root = base.path.rstrip("/").removesuffix("/chat/completions").removesuffix("/v1")
    url = base.copy_with(path=f"{root}/api/ps")
    # An older server, or a proxy in front of one, does not say.
    with suppress(httpx.HTTPError, ValueError, LookupError, TypeError, AttributeError):
        for loaded in httpx.get(url, headers=adapter.headers(url, b""), timeout=5).json()["models"]:
            if loaded["name"].lower() in (name, f"{name}:latest"):
                return max(int(loaded["context_length"]), 0)
    return 0
