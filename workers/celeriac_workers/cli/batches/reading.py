"""Reads a batch whole, in whichever format it has, and checks each job before any is sent."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from celeriac._support.bounds import MAX_METADATA_KEY_CHARS, MAX_METADATA_PAIRS, MAX_METADATA_VALUE_CHARS
from celeriac._support.textfiles import decode_text, guess_code_page, within_memory
from celeriac.attachments.limits import MAX_PER_REQUEST
from celeriac.errors import InputError
from celeriac.submission import Submission
from celeriac_workers.cli.batches import json_lines, sheets
from celeriac_workers.cli.batches.entries import LIMITS, MAX_BATCH_BYTES, Entry, Job, refusal
from celeriac_workers.cli.inputs import name_of, read_input
from celeriac_workers.monitoring.wording import counted

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(slots=True)
class Batch:
    """The jobs of one file."""

    entries: list[Entry] = field(default_factory=list)
    delimiter: str = ","
    """For results as CSV: the file's own, which its spreadsheet will expect again."""
    notes: list[str] = field(default_factory=list)
    """What was guessed or left out, for the user to see."""


def read_batch(path: Path, defaults: Job, encoding: str | None = None) -> Batch:
    """The jobs in a file of JSON Lines or CSV, over `defaults`. One bad line refuses them all."""
    return within_memory(lambda: _read(path, defaults, encoding), name_of(path), LIMITS)


def _read(path: Path, defaults: Job, encoding: str | None) -> Batch:
    source, batch = name_of(path), Batch()
    text, header = _decode(path, encoding, batch.notes)
    if header is None:
        entries = json_lines.read_entries(text, source)
    else:
        entries = sheets.read_entries(text, source, header)
        batch.delimiter = header.delimiter or ","
        if header.title_rows > 0:
            skipped = counted(header.title_rows, "row")
            batch.notes.append(f"{source}: skipped {skipped} above the header, which is line {header.line}.")
    _add(batch, entries, defaults, path)
    if not batch.entries:
        raise InputError(f"{source} holds no jobs")
    return batch


def _decode(path: Path, encoding: str | None, notes: list[str]) -> tuple[str, sheets.Header | None]:
    """The text, and its header if it is CSV."""
    source, data = name_of(path), read_input(path, MAX_BATCH_BYTES)
    if data.startswith(_WORKBOOKS):
        raise InputError(f"{source} is a workbook or an archive. Save the sheet as CSV")
    guess = None if encoding else guess_code_page(data)
    advice = ", or name its encoding with --encoding"
    text = decode_text(data, source, encoding or guess, advice)
    header = _header(path, text)
    if guess and header is None:  # Programs write JSON, so other bytes in it are more likely damage.
        return decode_text(data, source, advice=advice), None
    if guess:
        notes.append(f"{source} is not UTF-8, so it was read as {guess}. If that is wrong, give --encoding.")
    return text, header


def _header(path: Path, text: str) -> sheets.Header | None:
    """The file's ending tells its format. Without a known one, the text does."""
    ending = path.suffix.lower()
    first = json_lines.FILLED_LINE.search(text)
    if first is None or ending in (".jsonl", ".ndjson", ".json"):
        return None
    start = text[first.start()]
    header = sheets.find_header(text)
    if ending in (".csv", ".tsv"):
        if header is None and start != "{":
            raise InputError(f"{path} needs a header row with a column named prompt. Nothing was submitted")
        return header
    # Quoted cells of one column are JSON strings too, and far down a `"prompt"` is a job.
    is_among_strings = header and start == '"' and header.delimiter is None and header.title_rows > 1
    return None if start == "{" or is_among_strings else header


def _add(batch: Batch, entries: Iterable[Entry], defaults: Job, path: Path) -> None:
    keys: dict[str, int] = {}
    left_out: dict[str, None] = {}
    for position, entry in enumerate(entries, 1):
        try:
            _take_files(entry, path.parent)
            entry.job = _over_defaults(entry, defaults, position)
            left_out |= dict.fromkeys(_add_metadata(entry))
            Submission(**entry.arguments())  # Checks the job, and sends nothing.
            key = entry.job.get("idempotency_key")
            if key and keys.setdefault(key, entry.line) != entry.line:
                raise InputError(f"line {keys[key]} has the same idempotency key, so this job would not run")
        except InputError as error:
            raise refusal(name_of(path), entry.line, error) from None
        batch.entries.append(entry)
    if left_out:
        names = ", ".join(left_out)[:300]
        batch.notes.append(
            f"Some cells do not fit in metadata, so searches and tools will not see them: {names}. "
            "They are printed whole beside the results."
        )


def _take_files(entry: Entry, folder: Path) -> None:
    """Move the paths of attachments out of the job. They are relative to the batch's folder."""
    if "attachments" not in entry.job:
        return
    given = entry.job["attachments"]
    paths = [given] if isinstance(given, str) else given
    if not isinstance(paths, list) or not all(isinstance(path, str) for path in paths):
        raise InputError('attachments must be a list of paths, such as ["scan.pdf"]')
    if any("://" in path for path in paths):
        raise InputError("Celeriac fetches no URL. Download the file, and attach that")
    if len(paths) > MAX_PER_REQUEST:
        raise InputError(f"the job has {len(paths):,} attachments; the limit is {MAX_PER_REQUEST}")
    entry.files = tuple(folder / os.path.expanduser(path) for path in paths)
    entry.job["attachments"] = None


def _over_defaults(entry: Entry, defaults: Job, position: int) -> Job:
    own = entry.job
    if "prompt" not in own and not entry.files:
        raise InputError("the job has no prompt")
    job = {"prompt": "", **defaults}
    if key := job.get("idempotency_key"):
        job["idempotency_key"] = f"{key}:{position}"
    if "countdown" in own or "eta" in own:  # Either one replaces both.
        job.pop("countdown", None)
        job.pop("eta", None)
    job |= own
    for name in ("metadata", "limits"):
        if defaults.get(name) and isinstance(own.get(name), dict):
            job[name] = defaults[name] | own[name]
    return job


def _add_metadata(entry: Entry) -> list[str]:
    """Add the row's own cells to its job's metadata. Returns the columns that do not fit."""
    given = entry.job.get("metadata") or {}
    if not entry.columns or not isinstance(given, dict):
        return []
    metadata, left_out = dict(given), []
    for name, cell in entry.columns.items():
        has_room = name in metadata or len(metadata) < MAX_METADATA_PAIRS
        is_short = len(name) <= MAX_METADATA_KEY_CHARS and len(cell) <= MAX_METADATA_VALUE_CHARS
        if cell and has_room and is_short:
            metadata[name] = cell
        elif cell:
            left_out.append(name)
    entry.job["metadata"] = metadata
    return left_out
