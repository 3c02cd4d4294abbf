"""Reads prompts and batches of jobs."""

import json
import sys
from collections import Counter
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from celeriac._support.bounds import MAX_PROMPT_CHARS, MIB
from celeriac._support.checks import check_text
from celeriac._support.textfiles import decode_text, read_text
from celeriac.errors import InputError
from celeriac.submission import Submission

Job = dict[str, Any]
"""The arguments of `Client.submit`."""

MAX_BATCH_BYTES = 256 * MIB
_MAX_PROMPT_BYTES = 4 * MAX_PROMPT_CHARS + 4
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
    jobs: list[tuple[int, Job]] = []
    keys: dict[str, int] = {}
    for number, text in enumerate(_read(path, MAX_BATCH_BYTES).split("\n"), 1):
        # Files that were joined keep each one's byte-order mark.
        if not (text := text.lstrip("\ufeff").strip()):
            continue
        job = dict(defaults)
        if key := job["idempotency_key"]:
            job["idempotency_key"] = f"{key}:{len(jobs) + 1}"
        try:
            job |= _parse(text)
            Submission(**job)  # Checks the job, and sends nothing.
            if (key := job["idempotency_key"]) and keys.setdefault(key, number) != number:
                raise InputError(f"line {keys[key]} has the same idempotency key, so this job would not run")
        except InputError as error:
            raise InputError(f"{_name(path)}, line {number}: {error}. Nothing was submitted") from None
        jobs.append((number, job))
    if not jobs:
        raise InputError(f"{_name(path)} holds no jobs")
    return jobs


def _parse(text: str) -> Job:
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
