"""The agents of the release tests, and what their model says. A prompt's first word names its play."""

import collections

from celeriac.testing import Call, Failure, Reply
from tests.release.parts import wait_for_file

TOOLS = ["tests.release.parts:TOOLS"]
SUMMARY = "Things happened."
AGENTS = [
    {"id": "plain", "tools": TOOLS, "model": {"price": {"input": 3, "output": 15}}},
    {"id": "lead", "tools": TOOLS, "delegates": ["plain"]},
    {"id": "capped", "tools": TOOLS, "max_tool_output_chars": 500},
    {"id": "typed", "output": "tests.release.parts:Invoice"},
    {"id": "thinker", "model": {"provider": "tests.release.parts:Thinker"}},
    {"id": "narrow", "model": {"max_concurrency": 1}},
    {"id": "guarded", "tools": TOOLS, "loop_guard": True},
    {"id": "backed", "tools": TOOLS, "model": {"max_retries": 1}, "fallback_models": [{"name": "spare"}]},
    {
        "id": "compacting",
        "tools": TOOLS,
        "context": {"strategy": "compact", "trigger_tokens": 2500, "preserve_recent_turns": 1},
    },
    {
        "id": "reader",
        "tools": TOOLS,
        "delegates": ["plain"],
        "limits": {"max_parallel_tools": 3},
        "context": {
            "trigger_tokens": 3500,
            "preserve_recent_turns": 1,
            "summary": {"model": {"name": "summarizer"}, "prompt_max_tokens": 1200, "max_tokens": 200},
        },
    },
]
# Long enough for a test to stop the workers before the timer is due.
TIMER_SECONDS = 8


def _echo(text, times=1):
    return Call("echo", {"text": text, "times": times})


def _delegate(prompt):
    return Call("delegate_to_agent", {"target_agent": "plain", "prompt": prompt})


def _pages(word, prefix="ORD"):
    """Four turns that outgrow the trigger. Each result holds an identifier for the ledger."""
    return [[_echo(f"{word} {prefix}-{turn}{n}731 ", 100) for n in range(3)] for turn in range(4)]


def _plays(prompt):
    """The replies of each play, in order. The last one repeats."""
    ask = Call("echo_approved", {"text": "approved"})
    return {
        "answer": ["Done."],
        "whose": [Call("whose"), "Done."],
        "tools": [[_echo("one"), Call("refuse")], "Done."],
        "long": [_echo("0123456789", 500), "Done."],
        "read": [*_pages("page"), "Done."],
        "more": [*_pages("page", "INV"), "Done."],
        "garble": [*_pages("garbled"), "Done."],
        "stall": [*_pages("slow"), "Done."],
        "recall": [Call("search_history", {"query": "ORD-00731"}), "Done."],
        "delegate": [_delegate(f"tools for {prompt}"), "Done."],
        "supervise": [_delegate(f"hold_again for {prompt}"), "Done."],
        "invoice": ["No JSON.", '{"total": 7}'],
        "fail": [_echo("once"), Failure(404, "No such model"), "Done."],
        "cut": [Reply("words that never end", cut=True), "Done."],
        "loop": [*[_echo("same")] * 4, "Done."],
        "ask": [ask, "Done."],
        "ask_then_more": [ask, [_echo("fits"), _echo("too many")], "Done."],
        "fall_back_then_ask": [Failure(500), Failure(500), ask, "Done."],
        "throttle": [Failure(429, headers={"Retry-After": str(TIMER_SECONDS)}), Failure(500), "Done."],
        "ponder": ["Done."],
        "hold": [[_echo("before"), Call("hold"), _echo("after")], "Done."],
        "hold_again": [Call("hold_again"), "Done."],
        "hold_alone": [Call("hold_alone"), "Done."],
        "everything": [
            Failure(503),
            [Call("whose"), ask, _delegate(f"tools for {prompt}")],
            *_pages("page"),
            "Done.",
        ],
    }


def perform(lab):
    """Gives `lab` its script. Two calls wait for the gate `upgrade`: `ponder`, and one chunk of `stall`."""
    positions = collections.Counter()
    names = set(_plays(""))

    def stall(name):
        (lab.folder / f"{name}.started").touch()
        wait_for_file(lab.folder / "upgrade.gate")

    def script(request):
        texts = [message["content"] for message in request["messages"] if message["role"] == "user"]
        if request["model"] == "summarizer":
            if "slow ORD-00731" in texts[-1]:
                stall("summary")
            return Failure(404) if "garbled" in texts[-1] else SUMMARY
        prompt = next(text for text in reversed(texts) if text.split()[0] in names)
        name = prompt.split()[0]
        if name == "ponder":
            stall("ponder")
        replies = _plays(prompt)[name]
        position = min(positions[prompt], len(replies) - 1)
        positions[prompt] += 1
        return replies[position]

    lab.script(script)
    return lab
