"""One job of a batch, in either format. Its keys and their kinds come from `Submission`."""

import re
from contextlib import suppress
from dataclasses import dataclass, fields
from difflib import get_close_matches
from pathlib import Path
from types import UnionType
from typing import Any, get_args

from celeriac._support.bounds import MAX_BATCH_JOBS, MAX_BATCH_VALUES, MAX_PROMPT_CHARS, MIB
from celeriac.attachments import Attachment
from celeriac.errors import InputError
from celeriac.submission import Submission
from celeriac_workers.cli.inputs import parse_json

Job = dict[str, Any]
"""The arguments of `Client.submit`."""

MAX_BATCH_BYTES = 256 * MIB
LIMITS = (
    f"The limit for a batch is {MAX_BATCH_JOBS:,} jobs, {MAX_BATCH_BYTES:,} bytes and {MAX_BATCH_VALUES:,} "
    f"JSON values or cells, and for a prompt {MAX_PROMPT_CHARS:,} characters. Nothing was submitted"
)
_MAX_ERROR_CHARS = 1000
# Either a thousand or one, depending on who wrote it.
_AMBIGUOUS_WHOLE = re.compile(r"[+-]?\d+\.\d{3}")


@dataclass(slots=True)
class Entry:
    """A job, and where the file has it."""

    line: int
    job: Job
    columns: dict[str, str] | None = None
    """The user's own cells of a CSV row, whole."""
    files: tuple[Path, ...] = ()
    """Its attachments, which are read only when needed: those of a whole batch may not fit in memory."""

    def arguments(self) -> Job:
        """The job, with its files read."""
        if not self.files:
            return self.job
        return self.job | {"attachments": [Attachment.from_path(path) for path in self.files]}


def letters(key: str) -> str:
    """What the spellings of a key have in common: `session_id`, `sessionId` and `Session ID`."""
    return re.sub(r"[\s_\ufeff\u200b-]", "", key[:200]).lower()


_TYPES = {
    each.name: get_args(each.type) if isinstance(each.type, UnionType) else (each.type,)
    for each in fields(Submission)
    if each.init
}
_SPELLINGS = {letters(name): name for name in _TYPES} | {"agent": "agent_id", "session": "session_id"}


def argument_named(key: str) -> str | None:
    """The argument of `submit` that this spells, if any."""
    return _SPELLINGS.get(letters(key))


def require_argument(key: str) -> str:
    """The argument of `submit` that this spells, or `InputError`."""
    if name := argument_named(key):
        return name
    nearest = get_close_matches(key[:80], _TYPES, 1, 0)[0]
    raise InputError(f"unknown key {key[:80]!r}; the nearest is {nearest!r}")


def from_json(name: str, value: Any) -> Any:
    """An argument as people write it: an id may be a number, and a number `5.0` or `"5"`."""
    if name.endswith(("_id", "_key")) and type(value) is int:
        return str(value)
    if not _is_number(name) or not isinstance(value, str | float):
        return value
    if float not in _TYPES[name] and isinstance(value, str) and _AMBIGUOUS_WHOLE.fullmatch(value.strip()):
        return value
    with suppress(ValueError):  # `Submission` says what is wrong with it.
        number = float(value)
        return int(number) if number.is_integer() else number
    return value


def from_cell(name: str, cell: str) -> Any:
    """An argument from a cell, which holds JSON where the argument is neither text nor a number."""
    if name.endswith(("_id", "_key")):
        return cell.strip()
    if name == "attachments" and not cell.lstrip().startswith(('["', "[]")):
        return [path.strip() for path in cell.splitlines() if path.strip()]
    if str in _TYPES[name] or _is_number(name):
        return from_json(name, cell)
    try:
        return parse_json(cell)
    except InputError as error:
        raise InputError(f"the column {name} takes JSON: {error}") from None


def _is_number(name: str) -> bool:
    return int in _TYPES[name] or float in _TYPES[name]


def refusal(source: str, line: int, problem: object) -> InputError:
    """The error for a line that refuses its whole batch."""
    shown = str(problem)[:_MAX_ERROR_CHARS]  # It may quote a key of any length.
    return InputError(f"{source}, line {line}: {shown}. Nothing was submitted")
