"""Reads a batch that has one JSON value on each line."""

import re
from collections.abc import Iterator
from itertools import islice

from celeriac._support.bounds import MAX_BATCH_JOBS, MAX_BATCH_VALUES
from celeriac._support.pairs import unique
from celeriac._support.textfiles import has_more_json_values
from celeriac.errors import InputError
from celeriac_workers.cli.batches.entries import LIMITS, Entry, Job, from_json, refusal, require_argument
from celeriac_workers.cli.inputs import parse_json

# A line from its first mark on. Files that were joined keep each one's byte-order mark.
FILLED_LINE = re.compile(r"[^\s\ufeff].*")
_FORM = 'Each line is one job, such as {"prompt": "..."}; or the file is CSV, with a column named prompt'


def read_entries(text: str, source: str) -> Iterator[Entry]:
    """The job on each line that is not blank."""
    if any(islice(FILLED_LINE.finditer(text), MAX_BATCH_JOBS, None)):
        raise InputError(f"{source} holds too many jobs. {LIMITS}")
    if has_more_json_values(text, MAX_BATCH_VALUES):
        raise InputError(f"{source} holds too many JSON values. {LIMITS}")
    for number, line in _numbered_lines(text):
        try:
            yield Entry(number, _parse(line))
        except InputError as error:
            raise refusal(source, number, error) from None


def _numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, one at a time: a list of them all could be far larger than the text."""
    number, position = 1, 0
    for line in FILLED_LINE.finditer(text):
        number += text.count("\n", position, line.start())
        position = line.end()
        yield number, line[0].rstrip()


def _parse(line: str) -> Job:
    try:
        value = parse_json(line)
    except InputError as error:
        raise InputError(f"{error}. {_FORM}") from None
    if isinstance(value, str):
        return {"prompt": value}
    if not isinstance(value, dict):
        raise InputError(f"not a JSON object. {_FORM}")
    job = unique([(require_argument(key), each) for key, each in value.items()])
    return {name: from_json(name, each) for name, each in job.items() if each is not None}
