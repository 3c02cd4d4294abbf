"""The agents files: one that the release can read, and a lax and a strict one that use every feature."""

import sys
from pathlib import Path

MAX_PARALLEL = 2
MAX_CALLS = 4
LAX_CALLS = 8
MODEL_PERMITS = 2
MAX_TOKENS = 250
TOKENS_A_MINUTE = 1400

_TOOLS = "tests.chaos.tools"
_SIGNED = {"options": {"user": "${CHAOS_WORKER}"}}
_MCP_SERVER = {
    "name": "m",
    "command": sys.executable,
    "args": [str(Path(__file__).parents[1] / "tools" / "mcp_server.py")],
    "tools": ["add"],
    "idempotent": True,
}
_SUMMARY = {"model": {"name": "summarizer", **_SIGNED}, "prompt_max_tokens": 1200, "max_tokens": 200}


def _limits(**limits):
    return {"limits": {"max_parallel_tools": MAX_PARALLEL, **limits}}


def _model(**settings):
    return {"model": {**_SIGNED, **settings}}


_BASIC = {
    "plain": {},
    "long": {"context": {"trigger_tokens": 2500, "preserve_recent_turns": 1, "summary": _SUMMARY}},
    "greedy": _limits(max_tool_calls=MAX_CALLS),
    "frugal": _limits(max_total_tokens=MAX_TOKENS),
    "narrow": _model(max_concurrency=MODEL_PERMITS),
    "delegate": {"delegates": ["plain"]},
    "typed": {"output": f"{_TOOLS}:Answer"},
    "mcp": {"mcp_servers": [_MCP_SERVER]},
}
_LAX = {
    **_BASIC,
    "ranked": _model(max_concurrency=1),
    "patient": _model(max_retries=1, retry_seconds=600),
    "metered": {**_model(tokens_per_minute=TOKENS_A_MINUTE), "tools": []},
    "deferred": {"tools": [f"{_TOOLS}:elsewhere"]},
    "overdue": {"tools": [f"{_TOOLS}:OVERDUE"]},
    "slow_hook": {"hooks": [f"{_TOOLS}:slow_hook"]},
    "hung_hook": {"hooks": [f"{_TOOLS}:hung_hook"]},
    "disputed": {"tools": [f"{_TOOLS}:LAX"]},
    "capped": _limits(max_tool_calls=LAX_CALLS),
}
_STRICT = {
    **_LAX,
    "disputed": {"tools": [f"{_TOOLS}:STRICT"]},
    "capped": _limits(max_tool_calls=MAX_CALLS),
    "recent": {},
}


def _file(agents, **common):
    defaults = {"tools": [f"{_TOOLS}:TOOLS"], **_model(), **_limits(), **common}
    return [{"id": name, **defaults, **settings} for name, settings in agents.items()]


NAMES = frozenset(_STRICT)
FILES = {
    "basic": _file(_BASIC),
    "lax": _file(_LAX, on_finish=f"{_TOOLS}:on_finish"),
    "strict": _file(_STRICT, on_finish=f"{_TOOLS}:on_finish"),
}
