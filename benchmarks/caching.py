"""What each strategy pays for input when the provider caches prompts.

One run of tool turns. The messages that open a request as they opened the one before cost a tenth. All other
input costs the full price, as do the summarizer's prompts; its replies cost five times that.

    python -m benchmarks.caching
"""

from collections import Counter

from tests.context.driver import COUNTER, Session, prompt_tokens, words

CACHED_PRICE, OUTPUT_PRICE, SUMMARY_TOKENS = 0.1, 5, 500
SETTINGS = {
    "none": {"strategy": "none"},
    "summarize": {},
    "compact": {"strategy": "compact"},
    "sliding-window": {"strategy": "sliding-window"},
    "sliding-window, slide_by: 10": {"strategy": "sliding-window", "slide_by": 10},
    "none, compress_tool_results": {"strategy": "none", "agent": {"compress_tool_results": True}},
}
RUNS = ((40, 8000), (300, 8000), (300, 100_000))
"""Turns, and the trigger."""


def measure(turns, trigger, settings):
    summary = words(SUMMARY_TOKENS)
    shared = {
        "window": 1_000_000,
        "trigger_tokens": trigger,
        "instructions": words(1500),
        "chars_per_token": 4,
    }
    session = Session(lambda job: summary, **shared, **settings)
    session.ask("Go")
    counts, previous, sizes = Counter(), [], {}
    for _ in range(turns):
        sent = session.request()
        counts.update(sent=sent.estimated_tokens, cached=session.fixed if previous else 0)
        for before, now in zip(previous, sent.messages, strict=False):
            if before is not now and before != now:
                break
            if now.text not in sizes:
                sizes[now.text] = COUNTER.count_tokens([now])
            counts["cached"] += sizes[now.text]
        previous = sent.messages
        session.reply(words(50), results=[words(950)])
    summarizing = sum(prompt_tokens(job) + OUTPUT_PRICE * SUMMARY_TOKENS for job in session.jobs)
    cost = counts["sent"] - counts["cached"] * (1 - CACHED_PRICE) + summarizing
    return cost, counts["cached"] / counts["sent"]


def main():
    print("| Setting |", " | ".join(f"{turns} turns, trigger {trigger:,}" for turns, trigger in RUNS), "|")
    print("|---" * (len(RUNS) + 1) + "|")
    results = {name: [measure(*run, settings) for run in RUNS] for name, settings in SETTINGS.items()}
    for name, row in results.items():
        pairs = zip(row, results["none"], strict=True)
        cells = (f"{cost / whole:.2f} ({cached:.0%})" for (cost, cached), (whole, _) in pairs)
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
