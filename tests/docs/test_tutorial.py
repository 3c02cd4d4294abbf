"""The tutorial from top to bottom, with its own stand-in for a model."""

import csv
import re

import httpx

from tests.docs.pages import TUTORIAL
from tests.docs.reader import Reader


def test_the_tutorial_prints_what_it_shows_and_flower_has_its_batch(tmp_path):
    with Reader(TUTORIAL, tmp_path) as reader, httpx.Client(trust_env=False, timeout=30) as browser:
        reader.follow()

        link = reader.up.expect(r"Runs: +(\S+)")[1]
        browser.get(link, follow_redirects=True).raise_for_status()
        runs = link.partition("?")[0]
        [search] = re.findall(r"`(\?metadata=.*?)`", TUTORIAL.read_text())
        listed = set(re.findall(r'href="/runs/(\w+)"', browser.get(runs + search).text))
        with (tmp_path / "answers.csv").open(encoding="utf-8-sig") as answers:
            batch = list(csv.DictReader(answers))
        assert listed == {row["run_id"] for row in batch}
        assert batch[0]["content"] in browser.get(f"{runs}/{batch[0]['run_id']}").text
