"""How many of the identifiers that a model needs are still in its request, strategy by strategy.

Replays recorded conversations in a tight context, with a summary model that says nothing.

    python -m benchmarks.identifiers [--room 1000] [--data FILE]     # ids in support conversations
    python -m benchmarks.identifiers --coding [--room 4000]          # paths and symbols in coding sessions
    python -m benchmarks.identifiers --source FOLDER [--room 8000]   # the same, in sessions made from source
"""

import argparse
import json
import re
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

from benchmarks.source_sessions import sessions_in
from celeriac.messages import Message, ToolCall, result_of
from celeriac_tasks.context.turns import split_turns
from tests.context.driver import COUNTER, Session, prompt_tokens, text_of
from tests.support.data import DATA

USELESS = "The user and the agent talked."
NAME = re.compile(
    r"\b(?:[\w-]+/)*[\w.-]+\.(?:py|tsx?|js|go|rs|java|cc|cpp|hpp|h|json|toml|md|txt|rst|cfg)\b"
    r"|\b\w*[A-Za-z0-9]_[A-Za-z0-9]\w*|\b[A-Za-z][a-z0-9]+[A-Z]\w+"
)
SETTINGS = {
    "summarize": {},
    "summarize, no ledger": {"identifier_ledger": False},
    "sliding-window, 5 turns": {"strategy": "sliding-window", "max_turns": 5},
    "compact": {"strategy": "compact"},
    "none, compress_tool_results": {
        "strategy": "none",
        "agent": {"compress_tool_results": {"min_chars": 500}},
    },
    "none": {"strategy": "none"},
}


def identifiers_in(value):
    """Whole argument values that are one word with a digit, or in capitals. This is not the ledger's rule."""
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return {found for item in items for found in identifiers_in(item)}
    word = isinstance(value, str) and len(value) >= 3 and " " not in value
    return {value} if word and (value.isupper() or any(map(str.isdigit, value))) else set()


def names_in(value):
    """File paths, and names in snake or camel case, anywhere in the arguments. Nor is this the ledger's rule."""
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return {found for item in items for found in names_in(item)}
    return set(NAME.findall(value)) if isinstance(value, str) else set()


def replay(system, recorded, room, settings, needs=identifiers_in):
    def configured(**more):
        return Session(lambda job: USELESS, window=128_000, instructions=system, **settings, **more)

    session = configured(trigger_tokens=configured().fixed + room)
    counts, calls = Counter(), []
    for message in recorded:
        if message["role"] == "user":
            session.ask(message["content"])
        elif message["role"] == "tool":
            session.add(result_of(calls.pop(0), message["content"]))
        else:
            calls = [
                _call(call, len(session.transcript) + position)
                for position, call in enumerate(message.get("tool_calls") or (), 1)
            ]
            counts += _score(session, session.request(), calls, room, needs)
            session.add(Message("assistant", message["content"] or "", tuple(calls)))
    counts["summarizer_tokens"] = sum(map(prompt_tokens, session.jobs))
    return counts


def _call(recorded, seq):
    function = recorded["function"]
    call = ToolCall(recorded["id"], function["name"], json.loads(function["arguments"]))
    return replace(call, execution_id=f"{'0' * 20}-{seq}")


def _score(session, sent, calls, room, needs):
    counts = Counter(
        requests=1, tokens=sent.estimated_tokens, history_tokens=sent.estimated_tokens - session.fixed
    )
    if sent.estimated_tokens > session.fixed + room:
        newest = split_turns(session.transcript)[-1]
        request = [m for m in session.transcript if m.run_id == session.run_id and m not in newest]
        # The summary's one sentence has to be there too; the ledger does not.
        summary = [replace(m, text=m.text and USELESS) for m in sent.messages if m.kind == "summary"]
        counts["forced" if COUNTER.count_tokens(newest + request + summary) > room else "unforced"] += 1
    if calls and COUNTER.count_tokens(session.transcript) > room:
        earlier, visible = text_of(session.transcript), text_of(sent.messages)
        for call in calls:
            needed = [value for value in needs(call.arguments) if value in earlier]
            counts.update(needed=len(needed), visible=sum(value in visible for value in needed))
    return counts


def measure(data, room, settings, needs=identifiers_in):
    system = data.get("system", "You are a programmer.")
    return sum(
        (replay(system, c["messages"], room, settings, needs) for c in data["conversations"]), Counter()
    )


def report_names(data, room, goal):
    counts = measure(data, room, {}, names_in)
    share = counts["visible"] / counts["needed"]
    print(f"{counts['visible']} of {counts['needed']} reused paths and symbols in the request: {share:.1%}")
    print(f"{counts['requests']} requests, {room} tokens of room")
    return 0 if share >= goal else 1


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--room", type=int, help="tokens between the fixed part and the trigger")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--coding", action="store_true", help="count paths and symbols")
    parser.add_argument("--source", type=Path, help="a folder of source code to make sessions from")
    options = parser.parse_args()
    if options.source:
        return report_names(sessions_in(options.source), options.room or 8000, goal=0.95)
    usual = "coding-sessions.json" if options.coding else "airline-conversations.json"
    options.data = options.data or DATA / usual
    if not options.data.is_file():
        parser.error(f"{options.data} does not exist; name the conversations with --data")
    data = json.loads(options.data.read_text())
    if options.coding or "system" not in data:
        return report_names(data, options.room or 4000, goal=0.99)
    options.room = options.room or 1000
    results = {name: measure(data, options.room, settings) for name, settings in SETTINGS.items()}
    whole = results["none"]
    print(
        f"{whole['requests']} requests, {whole['needed']} identifiers needed, {options.room} tokens of room\n"
    )
    print(
        "| Setting | Identifiers visible | History tokens | All tokens | With summarizer | Avoidably above trigger |"
    )
    print("|---|---|---|---|---|---|")
    for name, counts in results.items():
        cells = [
            f"{counts['visible'] / counts['needed']:.1%}",
            f"{counts['history_tokens'] / whole['history_tokens']:.0%}",
            f"{counts['tokens'] / whole['tokens']:.0%}",
            f"{(counts['tokens'] + counts['summarizer_tokens']) / whole['tokens']:.0%}",
            str(counts["unforced"]),
        ]
        print(f"| {name} | {' | '.join(cells)} |")
    ours = results["summarize"]
    print(f"\nsummarize: {ours['visible']} visible; {ours['forced']} requests forced above the trigger")
    return 0 if ours["visible"] >= 0.99 * ours["needed"] and not ours["unforced"] else 1


if __name__ == "__main__":
    sys.exit(main())
