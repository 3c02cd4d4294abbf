"""Reads a batch from CSV as spreadsheets save it, by its header."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice, repeat

from celeriac._support.bounds import MAX_BATCH_JOBS, MAX_BATCH_VALUES, MAX_HISTORY_CHARS, MIB
from celeriac.config.sections import Limits
from celeriac.errors import InputError
from celeriac_workers.cli.batches.entries import LIMITS, Entry, argument_named, from_cell, letters, refusal

_DELIMITERS = ",;\t|"
# A sheet of one column quotes only its own delimiter, and nothing shows which that is. So none splits it.
_NO_DELIMITER = "\x1f"
_MOST_TITLE_ROWS = 20
_SEP_LINE = re.compile(r'\s*+"?sep=([^\r\n"])"?[,;\t ]*(?:[\r\n]|$)', re.IGNORECASE)
_LINE = re.compile(r"[^\r\n]*+(?:\r\n?|\n)|[^\r\n]++")
_LIMIT_COLUMNS = {prefix + letters(name): name for name in Limits.model_fields for prefix in ("", "limits.")}


@dataclass(frozen=True, slots=True)
class Header:
    """The row that names the columns, and what it shows of how the file is written."""

    line: int
    last_line: int
    """A quoted name may hold line breaks."""
    names: list[str]
    delimiter: str | None
    """None for a sheet of one column."""
    is_spaced: bool
    """Whether a space follows each delimiter, as in a file that was typed."""
    title_rows: int


@dataclass(frozen=True, slots=True)
class _Column:
    name: str
    argument: str | None = None
    limit: str | None = None
    is_named: bool = True


def find_header(text: str) -> Header | None:
    """The first row that has a cell `prompt`, under whichever delimiter gives it the most cells."""
    csv.field_size_limit(MAX_HISTORY_CHARS)
    sample = text[:MIB]
    declared = _SEP_LINE.match(sample)
    delimiters = declared[1] if declared else _DELIMITERS
    found = filter(None, (_header_by(each, sample, bool(declared)) for each in delimiters))
    return min(found, key=lambda header: (header.line, -len(header.names)), default=None)


def _header_by(delimiter: str, sample: str, is_declared: bool) -> Header | None:
    reader = csv.reader(_lines(sample), delimiter=delimiter, skipinitialspace=True)
    title_rows, line = -is_declared, 1
    with suppress(csv.Error):
        for cells in reader:
            if any(argument_named(cell) == "prompt" for cell in cells):
                written = "".join(islice(_lines(sample), line - 1, reader.line_num))
                is_spaced = written.count(f"{delimiter} ") >= max(len(cells) - 1, 1)
                splits = delimiter if len(cells) > 1 else None
                return Header(line, reader.line_num, _trimmed(cells), splits, is_spaced, title_rows)
            title_rows += _is_filled(cells)
            line = reader.line_num + 1
            if title_rows > _MOST_TITLE_ROWS:
                break
    return None


def read_entries(text: str, source: str, header: Header) -> Iterator[Entry]:
    """The job in each row below the header that is not empty."""
    if header.delimiter and text.count(header.delimiter) > MAX_BATCH_VALUES:
        raise InputError(f"{source} holds too many cells. {LIMITS}")
    if any(islice(_rows(text, source, header), MAX_BATCH_JOBS, None)):
        raise InputError(f"{source} holds too many jobs. {LIMITS}")
    try:
        columns = _columns(header.names)
    except InputError as error:
        raise refusal(source, header.line, error) from None
    for count, (line, cells) in enumerate(_rows(text, source, header), 1):
        if count * len(columns) > MAX_BATCH_VALUES:  # Short rows are filled up.
            raise InputError(f"{source} holds too many cells. {LIMITS}")
        try:
            yield _entry(line, columns, cells)
        except InputError as error:
            raise refusal(source, line, error) from None


def _rows(text: str, source: str, header: Header) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(
        islice(_lines(text), header.last_line, None),
        delimiter=header.delimiter or _NO_DELIMITER,
        skipinitialspace=header.is_spaced,
        strict=True,  # Or a quote that is never closed would make one prompt of all later rows.
    )
    line = header.last_line + 1
    try:
        for cells in reader:
            # Files that were joined repeat their header.
            if _is_filled(cells) and _trimmed(cells) != header.names:
                yield line, cells
            line = header.last_line + reader.line_num + 1
    except csv.Error as error:
        if "field limit" in str(error):
            raise InputError(f"{source}, line {line}: a cell is too long. {LIMITS}") from None
        problem = 'a cell that starts with " must end with one, and each " inside it must be doubled'
        raise refusal(source, line, problem) from None


def _columns(names: list[str]) -> list[_Column]:
    columns: dict[str, _Column] = {}
    for position, written in enumerate(names, 1):
        argument, limit = argument_named(written), _LIMIT_COLUMNS.get(letters(written))
        name = argument or limit or written or f"column {position}"
        if name in columns and (argument or limit):
            raise InputError(f"two columns give {name}")
        while name in columns:
            name = f"{name} (column {position})"
        columns[name] = _Column(name, argument, limit, is_named=bool(written))
    return list(columns.values())


def _entry(line: int, columns: list[_Column], cells: list[str]) -> Entry:
    if _is_filled(cells[len(columns) :]):
        raise InputError(
            f"the row has {len(cells):,} cells and the header has {len(columns):,}. "
            "Name each column, and put quotes around a cell that holds the delimiter"
        )
    job, limits, own = {}, {}, {}
    for column, cell in zip(columns, chain(cells, repeat("")), strict=False):
        if not (column.argument or column.limit):
            if cell or column.is_named:
                own[column.name] = cell
        elif column.argument and cell.strip():
            job[column.argument] = from_cell(column.argument, cell)
        elif cell.strip():
            limits[column.name] = cell.strip()
    if limits and isinstance(given := job.get("limits", {}), dict):
        job["limits"] = given | limits
    return Entry(line, job, own)


def _lines(text: str) -> Iterator[str]:
    return (line[0].lstrip("\ufeff") for line in _LINE.finditer(text))


def _trimmed(cells: list[str]) -> list[str]:
    return [cell.strip() for cell in cells]


def _is_filled(cells: list[str]) -> bool:
    return any(cell.strip(" \t\r\n\xa0\x1a") for cell in cells)  # 0x1A ends a file from DOS.
