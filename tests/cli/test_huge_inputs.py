"""Inputs that would take far more memory than their size, under a cap of 1.5 GB."""

import json
import re
import sys

import pytest

from celeriac._support.textfiles import count_json_values
from tests.cli.shell import Shell

CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (1_500_000_000, 1_500_000_000))
from celeriac_workers.cli import main
main()
"""
BATCH = ("submit", "a", "--batch")
HISTORY = ("submit", "a", "Hello", "--history")
PROMPT = ("submit", "a", "--prompt-file")
CALL = '[{"role": "assistant", "tool_calls": [{"function": {"name": "f", "arguments": "{\\"a\\": ['
MILLION = 1_000_000

# The command, the file as (start, repeated part, times, end), and what the refusal says.
CASES = {
    "tiny lines": (BATCH, ("", '"a"\n', 20 * MILLION, ""), "1,000,000 jobs"),
    "blank lines": (BATCH, ("", " \n", 10 * MILLION, "7"), "line 10000001: not a JSON object"),
    "one huge line": (BATCH, ('"\U0001f600', "a" * 100, 2 * MILLION, '"'), "8,388,608 characters"),
    "history in a line": (BATCH, ('{"history": [', "{},", 20 * MILLION, "{}]}"), "10,000,000 JSON values"),
    "wide line": (BATCH, ('{"limits": [', "[],", 3 * MILLION, "1]}"), "line 1: .*2,000,000 JSON values"),
    "tiny rows": (BATCH, ("prompt\n", "a\n", 20 * MILLION, ""), "too many jobs"),
    "wide row": (BATCH, ("prompt,a\n", "," * 100, 2 * MILLION, "a"), "too many cells"),
    "huge cell": (BATCH, ("prompt\n", "a" * 100, MILLION, ""), "8,388,608 characters"),
    "empty messages": (HISTORY, ("[", "{},", 20 * MILLION, "{}]"), "100,000 messages"),
    "deep history": (HISTORY, ("", "[", 20 * MILLION, ""), "2,000,000 JSON values"),
    "wide arguments": (HISTORY, (CALL, "{},", 20 * MILLION, '1]}"}}]}]'), "2,000,000 JSON values"),
    "prompt of lines": (PROMPT, ("", "a\n", 15 * MILLION, ""), "limit is 8,388,608"),
    "wide agents file": (("check",), ('{"agents": [', "[],", MILLION, "1]}"), "limit of 200,000"),
    "deep agents file": (("check",), ("agents: ", "[", 4 * MILLION, ""), "50 levels"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the cap")
@pytest.mark.parametrize("case", CASES)
def test_a_huge_input_is_refused_with_its_limit(tmp_path, case):
    command, (start, part, times, end), cause = CASES[case]
    path = tmp_path / "input.yaml"
    path.write_bytes(start.encode() + part.encode() * times + end.encode())
    (tmp_path / ".celeriac/valkey").mkdir(parents=True)  # A home, so that there is a server to send to.
    try:
        with Shell(tmp_path, program=[sys.executable, "-c", CAPPED]) as shell:
            assert re.search(cause, shell.refusal(*command, path))
    finally:
        path.unlink()


def test_punctuation_in_strings_counts_for_nothing():
    message = {"content": 'a, [b] {"c": "\\"}, ' * 50, "parts": [], "extra": {}}
    assert count_json_values(json.dumps([message] * 700), limit=10_000) == 700 * 4
