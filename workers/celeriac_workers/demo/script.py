"""Stands in for a model in the demo.

It remembers nothing: its notes come from the request alone, so they reach the answer only if the summaries
carry them.
"""

import re
from typing import Any

from celeriac.testing import Call, Reply
from celeriac_workers.demo.files import list_files

_PAGE = re.compile(r"\[file (\w+\.py), characters 0 ")
_DOCSTRING = re.compile(r'^"""\s*(.+?)(?:"""|$)', re.MULTILINE)
_NOTE = re.compile(r"^- (\w+\.py): (.+)$", re.MULTILINE)
_BATCH = 4


def reply(body: dict[str, Any]) -> Reply:
    notes = _take_notes("\n".join(message.get("content") or "" for message in body["messages"]))
    written = "\n".join(f"- {name}: {purpose}" for name, purpose in sorted(notes.items()))
    if not body.get("tools"):
        return Reply(f"Modules read so far:\n{written or '(none)'}")
    if not any(message["role"] == "tool" for message in body["messages"]):
        return Reply(calls=[Call("list_files")])
    unread = [name for name in list_files() if name not in notes and not name.startswith("_")]
    if unread and body.get("tool_choice") != "none":
        return Reply(calls=[Call("read_file", {"path": name}) for name in unread[:_BATCH]])
    left = f"\n\nThe tool limit came before: {', '.join(unread)}." if unread else ""
    return Reply(f"The modules of Python's email package:\n\n{written}{left}")


def _take_notes(text: str) -> dict[str, str]:
    """Each module's purpose: the first line of its docstring, or an earlier note of it."""
    _, *pages = _PAGE.split(text)
    notes = dict(_NOTE.findall(text))
    for name, source in zip(pages[::2], pages[1::2], strict=True):
        docstring = _DOCSTRING.search(source)
        notes[name] = docstring[1].strip() if docstring else "(no docstring)"
    return notes
