"""Reads prompts and batches of jobs."""

import json
import re
import sys
from collections import Counter
from collections.abc import Iterator
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import Any

from celeriac._support.bounds import (
    MAX_BATCH_JOBS,
    MAX_BATCH_VALUES,
    MAX_HISTORY_MESSAGES,
    MAX_HISTORY_VALUES,
    MAX_PROMPT_CHARS,
    MIB,
)
from celeriac._support.checks import check_text
from celeriac._support.textfiles import decode_text, has_more_json_values, read_text, within_memory
from celeriac.errors import InputError
from celeriac.submission import Submission

Job = dict[str, Any]
"""The arguments of `Client.submit`."""

MAX_BATCH_BYTES = 256 * MIB
_MAX_PROMPT_BYTES = 4 * MAX_PROMPT_CHARS + 4
_MAX_ERROR_CHARS = 1000
_LIMITS = (
    f"The limit for a batch is {MAX_BATCH_JOBS:,} jobs, {MAX_BATCH_BYTES:,} bytes and {MAX_BATCH_VALUES:,} "
    f"JSON values, and for a prompt {MAX_PROMPT_CHARS:,} characters. Nothing was submitted"
)
# A line from its first mark on. Files that were joined keep each one's byte-order mark.
_FILLED_LINE = re.compile(r"[^\s\ufeff].*")
_FIELDS = ("prompt", "agent_id", "session_id", "idempotency_key", "history", "limits")
_SPELLINGS = {name.replace("_", ""): name for name in _FIELDS} | {
    "agent": "agent_id",
    "session": "session_id",
}


def read_prompt(prompt: str | None, file: Path | None) -> str:
    if prompt is not None and file is not None:
        raise InputError("Give a prompt or --prompt-file, not both")
    if prompt is None and file is None and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError("No prompt: give it as an argument, with --prompt-file, or on standard input")
    if prompt is None or prompt == "-":
        prompt = _read(file or Path("-"), _MAX_PROMPT_BYTES).rstrip("\n")
    return check_text("prompt", prompt)


def read_batch(path: Path, defaults: Job) -> list[tuple[int, Job]]:
    """The jobs in a JSON Lines file, with their line numbers. One bad line refuses them all."""
    return within_memory(lambda: _read_jobs(path, defaults), _name(path), _LIMITS)


def _read_jobs(path: Path, defaults: Job) -> list[tuple[int, Job]]:
    batch = _read(path, MAX_BATCH_BYTES)
    if any(islice(_FILLED_LINE.finditer(batch), MAX_BATCH_JOBS, None)):
        raise InputError(f"{_name(path)} holds too many jobs. {_LIMITS}")
    if has_more_json_values(batch, MAX_BATCH_VALUES):
        raise InputError(f"{_name(path)} holds too many JSON values. {_LIMITS}")
    jobs: list[tuple[int, Job]] = []
    keys: dict[str, int] = {}
    for number, text in _numbered_lines(batch):
        job = dict(defaults)
        if key := job["idempotency_key"]:
            job["idempotency_key"] = f"{key}:{len(jobs) + 1}"
        try:
            job |= _parse(text)
            Submission(**job)  # Checks the job, and sends nothing.
            if (key := job["idempotency_key"]) and keys.setdefault(key, number) != number:
                raise InputError(f"line {keys[key]} has the same idempotency key, so this job would not run")
        except InputError as error:
            problem = str(error)[:_MAX_ERROR_CHARS]  # It may quote a key of any length.
            raise InputError(f"{_name(path)}, line {number}: {problem}. Nothing was submitted") from None
        jobs.append((number, job))
    if not jobs:
        raise InputError(f"{_name(path)} holds no jobs")
    return jobs


def _numbered_lines(batch: str) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, one at a time: a list of them all could be far larger than the text."""
    number, position = 1, 0
    for line in _FILLED_LINE.finditer(batch):
        number += batch.count("\n", position, line.start())
        position = line.end()
        yield number, line[0].rstrip()


def _parse(text: str) -> Job:
    if has_more_json_values(text, MAX_HISTORY_VALUES):
        raise InputError(
            f"the job passes the limit of {MAX_HISTORY_VALUES:,} JSON values "
            f"(a history holds up to {MAX_HISTORY_MESSAGES:,} messages)"
        )
    form = 'Each line is one job, such as {"prompt": "..."}'
    try:
        entry = json.loads(text, object_pairs_hook=_unique)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(f"not valid JSON at column {error.colno} ({error.msg}). {form}") from None
    except (ValueError, RecursionError):
        raise InputError("the JSON is nested too deeply, or has too long a number") from None
    if isinstance(entry, str):
        return {"prompt": entry}
    if not isinstance(entry, dict):
        raise InputError(f"not a JSON object. {form}")
    job = _unique([(_field(key), value) for key, value in entry.items()])
    if job.get("prompt") is None:
        raise InputError("the job has no prompt")
    for name in ("session_id", "idempotency_key"):
        if type(job.get(name)) is int:
            job[name] = str(job[name])
    return {name: value for name, value in job.items() if value is not None}


def _field(key: str) -> str:
    if name := _SPELLINGS.get(key.strip().lower().replace("_", "").replace("-", "")):
        return name
    raise InputError(
        f"unknown key {key[:80]!r}; the nearest is {get_close_matches(key[:80], _FIELDS, 1, 0)[0]!r}"
    )


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(merged := dict(pairs)) < len(pairs):
        repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(f"the key {repeated[:80]!r} is given twice")
    return merged


def _name(path: Path) -> str:
    return "Standard input" if path == Path("-") else str(path)


def _read(path: Path, max_bytes: int) -> str:
    if path != Path("-"):
        return read_text(path, max_bytes)
    data = sys.stdin.buffer.read(max_bytes + 1) if sys.stdin else b""
    if len(data) > max_bytes:
        raise InputError(f"{_name(path)} is larger than the limit of {max_bytes:,} bytes")
    return decode_text(data, _name(path))
