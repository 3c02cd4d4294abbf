"""Compares `search_history` with SQLite's FTS5 (BM25, Porter stemming), and times it as a session grows.

Each query has three words of one message, some with another ending, and two words from elsewhere.

    python -m benchmarks.search [--data FILE]
"""

import argparse
import json
import random
import re
import sqlite3
import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from tests.context.driver import Session
from tests.support.data import DATA

ENDINGS = ("", "", "s", "ed", "ing")


class Score(NamedTuple):
    found: float
    """The share of queries whose message is among the first ten."""
    reciprocal_rank: float


def has_fts5():
    with closing(sqlite3.connect(":memory:")) as database:
        return ("ENABLE_FTS5",) in database.execute("pragma compile_options").fetchall()


def made_up_texts(count):
    """Messages whose words are as unevenly common as those of a language."""
    pick = random.Random(1)
    stems = ["".join(map(pick.choice, ("bdgklmpt", "aiou", "lnr", "aiou", "lnr", "kpt"))) for _ in range(600)]
    weights = [1 / rank for rank in range(1, len(stems) + 1)]
    messages = (pick.choices(stems, weights, k=pick.randint(5, 60)) for _ in range(count))
    return [" ".join(stem + pick.choice(ENDINGS) for stem in message) for message in messages]


def session_of(texts):
    session = Session(window=128_000)
    for text in texts:
        session.ask(text)
    return session


def questions(texts, count):
    pick = random.Random(2)
    words = [re.findall(r"\b[a-z]{3,}\b", text.lower()) for text in texts]
    long_enough = [number for number, found in enumerate(words) if len(found) >= 8]
    for target in pick.sample(long_enough, count):
        own = [
            re.sub("(s|ed|ing)$", "", word) + pick.choice(ENDINGS) for word in pick.sample(words[target], 3)
        ]
        yield target, own + pick.sample(words[pick.choice(long_enough)], 2)


def compare(texts, queries):
    session, ranks = session_of(texts), {"search_history": [], "FTS5": []}
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("create virtual table history using fts5(text, tokenize=porter)")
        database.executemany("insert into history(rowid, text) values (?, ?)", enumerate(texts))
        best = "select rowid from history where history match ? order by rank limit 10"
        for target, words in questions(texts, queries):
            listing = session.call("search_history", query=" ".join(words) + "?")
            ours = [int(seq) for seq in re.findall(r"execution_id='message:(\d+)'", listing)]
            theirs = [row for (row,) in database.execute(best, [" OR ".join(words)])]
            for name, order in (("search_history", ours), ("FTS5", theirs)):
                ranks[name].append(1 / (order.index(target) + 1) if target in order else 0)
    return {name: Score(sum(map(bool, each)) / queries, sum(each) / queries) for name, each in ranks.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=DATA / "airline-conversations.json")
    conversations = json.loads(parser.parse_args().data.read_text())["conversations"]
    messages = (message for each in conversations for message in each["messages"])
    texts = list(dict.fromkeys(m["content"] for m in messages if m["content"] and m["role"] != "tool"))
    for name, score in compare(texts, queries=200).items():
        print(f"{name}: {score.found:.1%} in the first ten, mean reciprocal rank {score.reciprocal_rank:.3f}")
    for copies in (1, 4, 16):
        session, start = session_of(texts * copies), time.process_time()
        session.call("search_history", query="Which flights were cancelled?")
        print(f"{len(texts) * copies} messages: {(time.process_time() - start) * 1000:.0f} ms of CPU")


if __name__ == "__main__":
    main()
